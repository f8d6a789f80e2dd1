"""tensor.py with symbols in the vector lanes."""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..simd.functions import total
from ..simd.jit import Kernel, in_threads
from ..simd.lanes import WIDTH, Lanes, fma, select
from ..simd.lines import transposed
from ..simd.memory import Pointer, Vectors, allocated, local, scratch
from ..simd.tiles import Grid, Operand, Span, Tile, as_rows
from ..simd.trace import Cell, Int, least, loop

_SIDE = 4  # of a square of correlations, which fills a vector


def _products(span: Span, matrix: Operand, rows: Operand, sizes: Any) -> Iterator[Any]:
    """Each tile, with an iterator over its (row, product)."""
    height, width = sizes
    kind = matrix.data.kind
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
    grid = Grid(out.shape[0], rows.shape[2])
    height, width = matrix.shape[1:3]
    operands = [grid.input(as_rows(tensor)) for tensor in (*others, matrix, rows)]
    grid.run(kernel, [as_rows(out)], *operands, (height, width), cost=height * width)
    return out


def multiply(matrix: Tensor, rows: Tensor) -> Tensor:
    out = matrix.new_empty(rows.shape[0], matrix.shape[1], rows.shape[2])
    return _run(_multiply, out, matrix, rows)


def residual_energy(matrix: Tensor, rows: Tensor, target: Tensor) -> Tensor:
    out = rows.new_empty(rows.shape[0], 1, 1, dtype=torch.float64)
    return _run(_residual_energy, out, matrix, rows, target).view(-1).to(target.dtype)


def _aligned(copy: Vectors, rows: Pointer, count: Int, times: Int) -> None:
    """Each row as whole vectors. Its last steps back to be full, with zeros where it repeats."""
    vectors = (times + WIDTH - 1) // WIDTH
    for row in loop(0, count):
        for index in loop(0, vectors):
            at = least(index * WIDTH, times - WIDTH)
            rows.prefetch((row + count) * times + at, WIDTH)
            is_repeated = copy.kind.lane_numbers() < index * WIDTH - at
            copy[row * vectors + index] = select(is_repeated, 0, rows.load(row * times + at))


def _square_of_sums(left: list[Vectors], right: list[Vectors], vectors: Int) -> Lanes:
    """Lane i * _SIDE + j gets the product of the rows left[i] and right[j]."""
    sums = [Cell(left[0].kind(0)) for _ in range(WIDTH)]
    for index in loop(0, vectors):
        pairs = itertools.product([row[index] for row in left], [row[index] for row in right])
        for own, (a, b) in zip(sums, pairs, strict=True):
            own.value = fma(a, b, own.value)
    return total(transposed([own.value for own in sums]))


@Kernel
def _correlate(tensors: list[Pointer], sizes: Any, is_own: bool, start: Int, stop: Int) -> None:
    """`is_own` says that the two sides are the same, so that half of the products will do."""
    left, right, out = tensors
    height, width, times = sizes
    vectors = (times + WIDTH - 1) // WIDTH
    found = local(1, out.kind)
    lefts = scratch(height * vectors, out.kind)
    rights = lefts if is_own else scratch(width * vectors, out.kind)
    allocated()
    for frame in loop(start, stop):
        _aligned(lefts, left + frame * height * times, height, times)
        if not is_own:
            _aligned(rights, right + frame * width * times, width, times)
        matrix = out + frame * height * width
        for top in loop(0, height, _SIDE):
            rows = [least(top + i, height - 1) for i in range(_SIDE)]
            for first in loop(top if is_own else 0, width, _SIDE):
                columns = [least(first + j, width - 1) for j in range(_SIDE)]
                sides = [lefts + i * vectors for i in rows], [rights + j * vectors for j in columns]
                found[0] = _square_of_sums(*sides, vectors)
                for lane, (i, j) in enumerate(itertools.product(rows, columns)):
                    matrix[i * width + j] = found.scalars[lane]
                    if is_own:
                        matrix[j * width + i] = found.scalars[lane]


def correlate(left: Tensor, right: Tensor) -> Tensor:
    frames, height, times = left.shape
    width = right.shape[1]
    out = left.new_empty(frames, height, width)
    tensors = left.contiguous(), right.contiguous(), out
    run = partial(_correlate, tensors, (height, width, times), left is right)
    in_threads(run, frames, 1, out.numel() * times)
    return out


@Kernel
def _correlate_each(span: Span, outputs: Any, left: Operand, right: Operand, sizes: Any) -> None:
    height, width, depth = sizes
    kind = left.data.kind
    row = scratch(2 * depth, kind)
    columns = scratch(2 * width * depth, kind)
    allocated()

    def fetch(target: Vectors, tile: Tile, operand: Operand, first: Any, count: Int) -> None:
        for i in loop(0, count):
            target[2 * i], target[2 * i + 1] = tile.group(operand, first + i)

    for tile in span.tiles():
        fetch(columns, tile, right, 0, width * depth)
        for i in loop(0, height):
            fetch(row, tile, left, i * depth, depth)
            for first in loop(0, width, _SIDE):
                chosen = [least(first + j, width - 1) for j in range(_SIDE)]
                sums = [(Cell(kind(0)), Cell(kind(0))) for _ in chosen]
                for s in loop(0, depth):
                    for j, (real, imaginary) in zip(chosen, sums, strict=True):
                        a = row + 2 * s
                        b = columns + 2 * (j * depth + s)
                        real.value = fma(a[1], b[1], fma(a[0], b[0], real.value))
                        imaginary.value = fma(-a[0], b[1], fma(a[1], b[0], imaginary.value))
                for j, parts in zip(chosen, sums, strict=True):
                    tile.write(outputs[0], i * width + j, *(part.value for part in parts))


def correlate_each(left: Tensor, right: Tensor) -> Tensor:
    frames, height, depth, times = left.shape
    width = right.shape[1]
    out = left.new_empty(frames, height, width, times)
    grid = Grid(frames, times)
    *inputs, parts = (
        torch.view_as_real(x.resolve_conj().flatten(1, 2)) for x in (left, right, out)
    )
    sizes = height, width, depth
    grid.run(_correlate_each, [parts], *map(grid.input, inputs), sizes, cost=4 * math.prod(sizes))
    return out
