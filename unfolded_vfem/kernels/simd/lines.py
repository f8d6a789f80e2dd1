"""Kernels with a frame in each lane: moves between rows of a tensor and arrays of vectors."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .lanes import WIDTH, Lanes, shuffle
from .memory import Pointer, Vectors
from .trace import Index, Int, as_int, least, loop, when


class Lines(NamedTuple):
    """Rows of equal length, which may overlap in memory."""

    data: Any
    stride: Any
    length: Any

    def row(self, number: Index) -> Pointer:
        """Inside a kernel."""
        return self.data + number * self.stride


def lines_of(tensor: Tensor) -> Lines:
    """Of [B, ...]."""
    if tensor.is_contiguous():
        length = math.prod(tensor.shape[1:])
        return Lines(tensor, length, length)
    rows = tensor.flatten(1)
    rows = rows if rows.stride(1) == 1 else rows.contiguous()
    return Lines(rows, rows.stride(0), rows.shape[1])


@lru_cache(maxsize=128)
def filled_rows(count: int, width: int = WIDTH) -> Tensor:
    """The rows' numbers, with the last repeated to fill the lanes."""
    return torch.arange(count + -count % width, device="cpu").clamp(max=count - 1)


def pieces(length: Index) -> Iterator[tuple[Int, int]]:
    """(first, count) of whole vectors, and then of single numbers."""
    whole = length // WIDTH * WIDTH
    for start, stop, count in (0, whole, WIDTH), (whole, length, 1):
        for first in loop(start, stop, count):
            yield first, count


def transposed(rows: list[Lanes]) -> list[Lanes]:
    size = len(rows)
    half = len(rows) // 2
    zips = [[start + i // 2 + i % 2 * size for i in range(size)] for start in (0, half)]
    for _ in range(size.bit_length() - 1):
        pairs = [(rows[i].value, rows[i + half].value) for i in range(half)]
        rows = [rows[0].like(shuffle(*pair, picks)) for pair in pairs for picks in zips]
    return rows


class Bundle:
    """The rows `chosen[0:width]`, one for each lane. Rows may repeat."""

    def __init__(self, chosen: Pointer, width: int) -> None:
        self.chosen = chosen
        self.width = width

    def _start(self, lines: Lines, lane: Index, first: Index) -> Pointer:
        return lines.data + (self.chosen[lane] * lines.stride + first)

    def _move(self, tile: Vectors, lines: Lines, first: Index, count: Index, inward: bool) -> None:
        width = self.width
        count = least(as_int(count), lines.length - first)
        with when(count >= WIDTH):
            starts = [self._start(lines, lane, first) for lane in range(width)]
            for block in loop(0, count, WIDTH):
                at = least(block, count - WIDTH)  # the last block steps back to be full
                if width < WIDTH and inward:
                    tile.scalars.store_interlaced(at * width, [start.load(at) for start in starts])
                elif width < WIDTH:
                    for start, row in zip(
                        starts, tile.scalars.load_interlaced(at * width, width), strict=True
                    ):
                        start.store(at, row)
                elif inward:
                    for i, vector in enumerate(transposed([s.load(at, width) for s in starts])):
                        tile[at + i] = vector
                else:
                    square = transposed([tile[at + i] for i in range(width)])
                    for start, vector in zip(starts, square, strict=True):
                        start.store(at, vector)
        with when(count < WIDTH):
            for lane in loop(0, width):
                start = self._start(lines, lane, first)
                for at in loop(0, count):
                    if inward:
                        tile.scalars[at * width + lane] = start[at]
                    else:
                        start[at] = tile.scalars[at * width + lane]

    def read(self, tile: Vectors, lines: Lines, first: Index, count: Index) -> None:
        """tile[i] = the rows' element first + i, as far as the rows reach."""
        self._move(tile, lines, first, count, True)

    def write(self, tile: Vectors, lines: Lines, first: Index, count: Index) -> None:
        self._move(tile, lines, first, count, False)

    def move_permuted(self, tile: Vectors, lines: Lines, orders: Any, *, inward: bool) -> None:
        """Between tile[order[i]] and the rows' element i. `orders` is their `Lines` and number."""
        places, count = orders
        length = lines.length
        for lane in loop(0, self.width):
            row = self._start(lines, lane, 0)
            own = tile.scalars + lane
            order = places.data + self.chosen[lane] % count * places.stride
            for at, size in pieces(length):
                if size > 1:
                    row.prefetch(at + 2 * lines.stride, size)
                    order.prefetch(at + 2 * places.stride, size)
                for i in (at + step for step in range(size)):
                    place = least(order[i], length - 1) * self.width  # even a bad one is safe
                    if inward:
                        own[place] = row[i]
                    else:
                        row[i] = own[place]

    def scatter(self, vector: Lanes, spare: Vectors, target: Pointer, stride: Index) -> None:
        """target[row * stride] = each lane's value. `spare` is room for one vector."""
        spare[0] = vector
        for lane in loop(0, self.width):
            target[self.chosen[lane] * stride] = spare.scalars[lane]
