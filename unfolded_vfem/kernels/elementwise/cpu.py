"""Fused elementwise steps: soft bits from LLRs, and interleaving."""

from functools import partial
from typing import Any

from torch import Tensor

from ..simd import symbolwise
from ..simd.functions import soft_bit
from ..simd.jit import Kernel, in_threads
from ..simd.lanes import WIDTH, Lanes
from ..simd.memory import Pointer
from ..simd.trace import Int, least, loop

_FARTHEST = 2048  # elements, of a prefetch


def moments(_: str, llr: list[Lanes]) -> list[list[Lanes]]:
    return [[moment] for moment in soft_bit(llr[0])]


def soft_bits(llr: Tensor) -> tuple[Tensor, Tensor]:
    mean, variance = llr.new_empty(llr.shape), llr.new_empty(llr.shape)
    if llr.numel():
        rows = [tensor.reshape(1, 1, -1, 1) for tensor in (llr, mean, variance)]
        symbolwise.forward(symbolwise.Program("elementwise.cpu:moments", ""), rows[:1], rows[1:])
    return mean, variance


@Kernel
def _permute(tensors: list[Pointer], sizes: Any, inverse: bool, start: Int, stop: Int) -> None:
    values, order, out = tensors
    length, orders = sizes
    for row in loop(start, stop):
        source, target = values + row * length, out + row * length
        places = order + row % orders * length
        whole = length // WIDTH * WIDTH
        for first, last, count in (0, whole, WIDTH), (whole, length, 1):
            for at in loop(first, last, count):
                # The CPU cannot guess the next rows from accesses in a random order.
                for start_of_row in (source, target, places) if count > 1 else ():
                    start_of_row.prefetch(at + least(2 * length, _FARTHEST), count)
                for i in (at + step for step in range(count)):
                    place = least(places[i], length - 1)  # a bad index must stay inside the row
                    target[place if inverse else i] = source[i if inverse else place]


def permute(values: Tensor, order: Tensor, inverse: bool) -> Tensor:
    out, length = values.new_empty(values.shape), values.shape[-1]
    tensors = values.contiguous(), order.int().contiguous(), out
    run = partial(_permute, tensors, (length, order.numel() // length), inverse)
    in_threads(run, values.numel() // length, 1, 10 * values.numel())
    return out
