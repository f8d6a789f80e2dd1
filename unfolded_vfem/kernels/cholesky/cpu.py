"""tensor.py for complex matrices, one in each lane. A triangle is packed by rows, in pairs."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..simd.functions import log_ratio
from ..simd.jit import Kernel, in_threads
from ..simd.lanes import WIDTH, Lanes, fma, maximum
from ..simd.lines import Bundle, Lines, filled_rows, lines_of
from ..simd.memory import Pointer, Vectors, allocated, scratch
from ..simd.trace import Cell, Int, loop
from .tensor import LOADING


def _row(triangle: Vectors, i: Int) -> Vectors:
    return triangle + i * (i + 1)


def _less_products(own: Vectors, other: Vectors, j: Int) -> tuple[Lanes, Lanes]:
    """own[j] - sum_(k < j) own[k] conj(other[k])."""
    sums = [Cell(first) for first in (own[2 * j], own[2 * j + 1], own.kind(0), own.kind(0))]
    for k in loop(0, 2 * j, 2):
        for total, (p, q) in zip(sums, [(0, 0), (1, 0), (1, 1), (0, 1)], strict=True):
            total.value = fma(-own[k + p], other[k + q], total.value)
    return sums[0].value + sums[2].value, sums[1].value - sums[3].value


def _factorise_row(triangle: Vectors, i: Int, rounding: Any) -> Lanes:
    """Its diagonal entry is kept as the reciprocal. Returns the pivot."""
    own = _row(triangle, i)
    for j in loop(0, i):
        other = _row(triangle, j)
        own[2 * j], own[2 * j + 1] = (x * other[2 * j] for x in _less_products(own, other, j))
    least = own[2 * i] * rounding
    pivot = maximum(least, fma(least, LOADING, _less_products(own, own, i)[0]))
    own[2 * i] = 1 / pivot.like(pivot.builtin("sqrt"))
    own[2 * i + 1] = 0
    return pivot


def _invert_row(triangle: Vectors, i: Int) -> None:
    """In place, from the rows of the inverse above it."""
    own = _row(triangle, i)
    for k in loop(0, i):
        other = _row(triangle, k)
        real, imaginary = (-own[2 * k + part] * own[2 * i] for part in range(2))
        own[2 * k] = own[2 * k + 1] = 0
        for j in loop(0, 2 * k + 2, 2):
            a = other[j]
            b = other[j + 1]
            own[j] = fma(real, a, fma(-imaginary, b, own[j]))
            own[j + 1] = fma(real, b, fma(imaginary, a, own[j + 1]))


@Kernel
def _inverse_root(matrices: list[Lines], log_det: Pointer, job: Any, start: Int, stop: Int) -> None:
    given, root = matrices
    chosen, size, rounding = job
    kind = log_det.kind
    triangle = scratch(size * (size + 1) + WIDTH, kind)
    line = scratch(2 * size, kind)
    allocated()
    for at in loop(start, stop, WIDTH):
        bundle = Bundle(chosen + at, WIDTH)
        total = Cell(kind(0))
        for i in loop(0, size):  # whole vectors are quicker, and the next row covers the excess
            bundle.read(_row(triangle, i), given, 2 * i * size, (2 * i + WIDTH) // WIDTH * WIDTH)
            total.value += log_ratio(_factorise_row(triangle, i, rounding), 1)
        bundle.scatter(total.value, line, log_det, 1)
        line.fill(loop(0, 2 * size), 0)
        for i in loop(0, size):
            _invert_row(triangle, i)
            for j in loop(0, 2 * i + 2):
                line[j] = _row(triangle, i)[j]
            bundle.write(line, root, 2 * i * size, 2 * size)


def inverse_root(matrix: Tensor) -> tuple[Tensor, Tensor]:
    size = matrix.shape[-1]
    root = matrix.new_empty(matrix.shape)
    given = torch.view_as_real(matrix.resolve_conj()).reshape(-1, 2 * size * size)
    found = torch.view_as_real(root.resolve_conj()).reshape(-1, 2 * size * size)
    log_det = given.new_empty(matrix.shape[:-2])
    chosen = filled_rows(len(given))
    job = chosen, size, torch.finfo(matrix.dtype).eps
    run = partial(_inverse_root, [lines_of(given), lines_of(found)], log_det, job)
    in_threads(run, len(chosen), WIDTH, len(chosen) * size**3)
    return root, log_det
