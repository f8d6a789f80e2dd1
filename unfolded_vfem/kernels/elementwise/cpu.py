"""Fused elementwise steps: soft bits from LLRs, and interleaving."""

from functools import partial
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from ..simd.functions import soft_bit
from ..simd.jit import Kernel, in_threads
from ..simd.lanes import WIDTH
from ..simd.lines import pieces
from ..simd.memory import Pointer
from ..simd.trace import Int, least, loop

_AHEAD = 512  # elements, of a prefetch


@Kernel
def _soft_bits(llr: Pointer, outputs: list[Pointer], size: Int, start: Int, stop: Int) -> None:
    for first in loop(start, stop, WIDTH):
        at = least(first, size - WIDTH)  # the last vector steps back to be full
        llr.prefetch(at + _AHEAD, WIDTH)
        for output, moment in zip(outputs, soft_bit(llr.load(at)), strict=True):
            output.prefetch(at + _AHEAD, WIDTH)
            output.store(at, moment)


def soft_bits(llr: Tensor) -> tuple[Tensor, Tensor]:
    if (size := llr.numel()) < WIDTH:
        padded = soft_bits(pad(llr.flatten(), (0, WIDTH - size)))
        mean, variance = (x[:size].view(llr.shape).clone() for x in padded)
        return mean, variance
    outputs = llr.new_empty(llr.shape), llr.new_empty(llr.shape)
    in_threads(partial(_soft_bits, llr.contiguous(), outputs, size), size, WIDTH, 20 * size)
    return outputs


@Kernel
def _permute(tensors: list[Pointer], sizes: Any, inverse: bool, start: Int, stop: Int) -> None:
    values, order, out = tensors
    length, orders = sizes
    for row in loop(start, stop):
        source = values + row * length
        target = out + row * length
        places = order + row % orders * length
        for at, count in pieces(length):
            # The CPU cannot guess the next rows from accesses in a random order.
            for start_of_row in (source, target, places) if count > 1 else ():
                start_of_row.prefetch(at + least(2 * length, 4 * _AHEAD), count)
            for i in (at + step for step in range(count)):
                place = least(places[i], length - 1)  # a bad index must stay inside the row
                target[place if inverse else i] = source[i if inverse else place]


def permute(values: Tensor, order: Tensor, inverse: bool) -> Tensor:
    out = values.new_empty(values.shape)
    length = values.shape[-1]
    tensors = values.contiguous(), order.int().contiguous(), out
    run = partial(_permute, tensors, (length, order.numel() // length), inverse)
    in_threads(run, values.numel() // length, 1, 10 * values.numel())
    return out
