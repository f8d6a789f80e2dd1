"""Counter-based random words, and Fisher-Yates shuffles made from them."""

from functools import partial

import torch
from torch import Tensor

from ..simd.jit import Kernel, in_threads
from ..simd.memory import Pointer
from ..simd.trace import Int, loop
from .tensor import GOLDEN, MIXERS, signed


def _mix(z: Int) -> Int:
    z = (z ^ z >> 30) * MIXERS[0]
    z = (z ^ z >> 27) * MIXERS[1]
    return z ^ z >> 31


@Kernel
def _words(out: Pointer, pairs: Int, key: Int, first: Int, start: Int, stop: Int) -> None:
    for frame in loop(start, stop):
        seed = _mix(key + (first + frame) * GOLDEN)
        row = out + frame * pairs
        for i in loop(0, pairs):
            row[i] = _mix(seed + i * GOLDEN)


def words(key: int, first: int, frames: int, count: int) -> Tensor:
    out = torch.empty(frames, -(-count // 2), dtype=torch.int64, device="cpu")
    run = partial(_words, out, out.shape[1], signed(key), int(first))
    in_threads(run, frames, 1, 4 * out.numel())
    return out.view(torch.int32)[:, :count]


@Kernel
def _shuffle(draws: Pointer, order: Pointer, length: Int, start: Int, stop: Int) -> None:
    for row in loop(start, stop):
        source = draws + row * length
        target = order + row * length
        for i in loop(0, length):
            other = source[i] * (i + 1) >> 32
            target[i] = target[other]
            target[other] = i


def shuffle(draws: Tensor) -> Tensor:
    order = draws.new_empty(draws.shape)
    length = draws.shape[-1]
    run = partial(_shuffle, draws.contiguous(), order, length)
    in_threads(run, draws.numel() // length, 1, 10 * draws.numel())
    return order
