"""Finds the heaviest children in every lane at once, by comparisons that never branch."""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..simd.functions import in_order
from ..simd.memory import Vectors
from ..simd.trace import Index, loop

Pairs = list[tuple[int, int]]


def _strides(count: int) -> list[int]:
    """The powers of two below `count`, falling."""
    return [1 << power for power in reversed(range((count - 1).bit_length()))]


def _sorting_pairs(count: int) -> Pairs:
    """Batcher's merge exchange, which sorts any count of keys."""
    pairs = []
    strides = _strides(count)
    for index, stride in enumerate(strides):
        passes = [(stride, 0), *((wider - stride, stride) for wider in strides[:index])]
        for distance, bit in passes:
            pairs += [(i, i + distance) for i in range(count - distance) if i & stride == bit]
    return pairs


def _merging_pairs(count: int) -> Pairs:
    """Batcher's bitonic merge, which sorts keys that first fall and then rise."""
    padding = (1 << len(_strides(count))) - count  # infinite keys in front, which would not move
    return [
        (i, i + stride)
        for stride in _strides(count)
        for i in range(count - stride)
        if not (i + padding) & stride
    ]


def _table(pairs: Pairs) -> Tensor:
    return torch.tensor(pairs, dtype=torch.int32, device="cpu").view(-1, 2)


@lru_cache(maxsize=8)
def comparisons(paths: int, blocks: int) -> Tensor:
    """Pairs of places [count, 2] that bring the largest `paths` of `blocks * paths` to the front.

    Of two sorted blocks, the larger of each key and its mirror image are the larger half of both.
    """
    sorting = _table(_sorting_pairs(paths))
    merging = _table(_merging_pairs(paths))
    tables = []
    for block in range(1, blocks):
        start = block * paths
        mirror = _table([(i, start + paths - 1 - i) for i in range(paths)])
        tables += [sorting if block == 1 else merging, sorting + start, mirror]
    return torch.cat(tables)


class Network(NamedTuple):
    pairs: Any
    size: Index

    def run(self, keys: Vectors) -> None:
        """Move the larger key of each pair to its first place."""
        for at in loop(0, 2 * self.size, 2):
            first = self.pairs[at]
            second = self.pairs[at + 1]
            larger, smaller = in_order(keys[first], keys[second])
            keys[second] = smaller
            keys[first] = larger
