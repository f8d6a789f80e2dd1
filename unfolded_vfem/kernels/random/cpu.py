"""Counter-based random words, and Fisher-Yates shuffles made from them."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..simd.jit import Array, in_threads, inline, scalar_kernel
from .tensor import GOLDEN, MIXERS

_GOLDEN = np.uint64(GOLDEN)
_FIRST, _SECOND = map(np.uint64, MIXERS)


@inline
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ z >> np.uint64(30)) * _FIRST
    z = (z ^ z >> np.uint64(27)) * _SECOND
    return z ^ z >> np.uint64(31)


@scalar_kernel
def _words(out: Array, key: np.uint64, first: int, start: int, stop: int) -> None:
    for frame in range(start, stop):
        seed, row = _mix(key + np.uint64(first + frame) * _GOLDEN), out[frame]
        for i in range(len(row)):
            row[i] = _mix(seed + np.uint64(i) * _GOLDEN)


def words(key: int, first: int, frames: int, count: int) -> Tensor:
    out = torch.empty(frames, -(-count // 2), dtype=torch.int64)
    run = partial(_words, out.numpy().view(np.uint64), np.uint64(key), first)
    in_threads(run, frames, 1, 4 * out.numel())
    return out.view(torch.int32)[:, :count]


@scalar_kernel
def _shuffle(draws: Array, order: Array, start: int, stop: int) -> None:
    for row in range(start, stop):
        source, target = draws[row], order[row]
        for i in range(len(source)):
            other = np.uint64(np.uint32(source[i])) * np.uint64(i + 1) >> np.uint64(32)
            target[i] = target[other]
            target[other] = i


def shuffle(draws: Tensor) -> Tensor:
    order = torch.empty(draws.shape, dtype=torch.int32)
    arrays = [x.contiguous().view(-1, draws.shape[-1]).numpy() for x in (draws, order)]
    in_threads(partial(_shuffle, *arrays), len(arrays[0]), 1, 10 * draws.numel())
    return order
