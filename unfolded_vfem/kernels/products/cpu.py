"""tensor.py for real numbers and one matrix a frame, with symbols in the vector lanes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..simd.functions import total
from ..simd.jit import Kernel, in_threads
from ..simd.lanes import WIDTH, Lanes, fma, select
from ..simd.lines import transposed
from ..simd.memory import Pointer, allocated, local, scratch
from ..simd.tiles import Grid, Operand, Span, Tile, as_rows
from ..simd.trace import Cell, Int, least, loop

_SIDE = 4  # of a square of correlations, which fills a vector


def _products(span: Span, matrix: Operand, rows: Operand, sizes: Any) -> Iterator[Any]:
    """Each tile, with an iterator over its (row, product)."""
    (height, width), kind = sizes, matrix.data.kind
    inputs = scratch(width, kind)
    allocated()

    def each_row(tile: Tile) -> Iterator[tuple[Int, Lanes]]:
        done = 0
        for count in 8, 4, 1:
            whole = height // count * count
            for first in loop(done, whole, count):
                sums = [Cell(kind(0)) for _ in range(count)]
                for k in loop(0, width):
                    for r, own in enumerate(sums):
                        entry = tile.read(matrix, (first + r) * width + k)
                        own.value = fma(entry, inputs[k], own.value)
                yield from ((first + r, own.value) for r, own in enumerate(sums))
            done = whole

    for tile in span.tiles():
        for k in loop(0, width):
            inputs[k] = tile.read(rows, k)
        yield tile, each_row(tile)


@Kernel
def _multiply(span: Span, outputs: Any, *inputs: Any) -> None:
    for tile, products in _products(span, *inputs):
        for row, product in products:
            tile.write(outputs[0], row, product)


@Kernel
def _residual_energy(span: Span, outputs: Any, target: Operand, *inputs: Any) -> None:
    for tile, products in _products(span, *inputs):
        energy = Cell(target.data.kind(0))
        for row, product in products:
            residual = tile.read(target, row) - product
            energy.value = fma(residual, residual, energy.value)
        tile.write(outputs[0], 0, energy.value)


def _run(kernel: Kernel, out: Tensor, matrix: Tensor, rows: Tensor, *others: Tensor) -> Tensor:
    grid, (height, width) = Grid(out.shape[0], rows.shape[2]), matrix.shape[1:3]
    operands = [grid.input(as_rows(tensor)) for tensor in (*others, matrix, rows)]
    grid.run(kernel, [as_rows(out)], *operands, (height, width), cost=height * width)
    return out


def multiply(matrix: Tensor, rows: Tensor) -> Tensor:
    out = matrix.new_empty(rows.shape[0], matrix.shape[1], rows.shape[2])
    return _run(_multiply, out, matrix, rows)


def residual_energy(matrix: Tensor, rows: Tensor, target: Tensor) -> Tensor:
    out = rows.new_empty(rows.shape[0], 1, 1, dtype=torch.float64)
    return _run(_residual_energy, out, matrix, rows, target).view(-1).to(target.dtype)


@Kernel
def _correlate(tensors: list[Pointer], sizes: Any, start: Int, stop: Int) -> None:
    (left, right, out), (height, width, times) = tensors, sizes
    kind, places = out.kind, [(r, c) for r in range(_SIDE) for c in range(_SIDE)]
    found = local(1, kind)
    for frame in loop(start, stop):
        for top in loop(0, height, _SIDE):
            rows = [frame * height + least(top + r, height - 1) for r in range(_SIDE)]
            for first in loop(0, width, _SIDE):
                columns = [least(first + c, width - 1) for c in range(_SIDE)]
                sums = [Cell(kind(0)) for _ in places]
                for time in loop(0, times, WIDTH):
                    at = least(time, times - WIDTH)  # the last vector steps back to be full
                    is_repeated = kind.lane_numbers() < time - at
                    a = [select(is_repeated, 0, left.load(row * times + at)) for row in rows]
                    b = [right.load((frame * width + c) * times + at) for c in columns]
                    for own, (r, c) in zip(sums, places, strict=True):
                        own.value = fma(a[r], b[c], own.value)
                found[0] = total(transposed([own.value for own in sums]))
                for lane, (r, c) in enumerate(places):
                    out[rows[r] * width + columns[c]] = found.scalars[lane]


def correlate(left: Tensor, right: Tensor) -> Tensor:
    (frames, height, times), width = left.shape, right.shape[1]
    out = left.new_empty(frames, height, width)
    run = partial(_correlate, (left.contiguous(), right.contiguous(), out), (height, width, times))
    in_threads(run, frames, 1, out.numel() * times)
    return out
