"""Fused elementwise steps: soft bits from LLRs, and interleaving."""

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ..simd.functions import soft_bit
from ..simd.jit import Array, in_threads, kernel
from ..simd.lanes import FLUSH_DENORMALS, WIDTH, prototype, swap_float_mode, vectors, width, zero_of
from ..simd.tiles import load, peek, poke


@kernel
def _soft_bits(lanes: Any, llr: Array, mean: Array, variance: Array, start: int, stop: int) -> None:
    zero = zero_of(lanes)
    whole = stop - (stop - start) % width(zero)
    mode = swap_float_mode(FLUSH_DENORMALS)
    for at in range(start, whole, width(zero)):
        moments = soft_bit(load(llr, at, zero))
        poke(mean, at, moments[0])
        poke(variance, at, moments[1])
    rest = vectors((2,), zero)
    rest[0] = zero
    for at in range(whole, stop):
        poke(rest, at - whole, llr[at])
    rest[0], rest[1] = soft_bit(rest[0])
    for at in range(whole, stop):
        mean[at], variance[at] = peek(rest, at - whole), peek(rest, width(zero) + at - whole)
    swap_float_mode(mode)


def soft_bits(llr: Tensor) -> tuple[Tensor, Tensor]:
    mean, variance = llr.new_empty(llr.shape), llr.new_empty(llr.shape)
    arrays = [x.detach().contiguous().view(-1).numpy() for x in (llr, mean, variance)]
    run = partial(_soft_bits, prototype(arrays[0].dtype), *arrays)
    in_threads(run, llr.numel(), WIDTH, 10 * llr.numel())
    return mean, variance


@kernel
def _permute(values: Array, order: Array, out: Array, inverse: bool, start: int, stop: int) -> None:
    last = np.uint32(values.shape[1] - 1)  # a bad index must not reach outside the row
    for row in range(start, stop):
        source, target, places = values[row], out[row], order[row % len(order)]
        if inverse:
            for i in range(len(places)):
                target[min(np.uint32(places[i]), last)] = source[i]
        else:
            for i in range(len(places)):
                target[i] = source[min(np.uint32(places[i]), last)]


def permute(values: Tensor, order: Tensor, inverse: bool) -> Tensor:
    out = values.new_empty(values.shape)
    length = values.shape[-1]
    arrays = [x.detach().contiguous().view(-1, length).numpy() for x in (values, order, out)]
    in_threads(partial(_permute, *arrays, inverse), len(arrays[0]), 1, 10 * values.numel())
    return out
