"""The Gaussian detector's small solves, with symbols in the vector lanes.

With J = H'H and A = J + 1/w = L D L', it builds X = 1/L row by row. Every output is formed without
subtracting 1/w, so it stays accurate both for known symbols and at high SNR. Triangles are packed
by rows.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..limits import variance_floor
from ..simd.jit import Fixed
from ..simd.lanes import DOUBLE, Kind, Lanes, fma, maximum
from ..simd.memory import Vectors, array
from ..simd.tiles import Grid, Tile, as_rows
from ..simd.trace import Cell, Index, steps

_UNROLLED_DIMS = 8


class Problem(NamedTuple):
    gram: Any
    matched: Any
    mean: Any
    variance: Any
    dims: Any
    floor: Any

    @classmethod
    def of(cls, grid: Grid, inputs: Sequence[Tensor]) -> "Problem":
        dims = inputs[2].shape[1]
        size = Fixed(dims) if dims <= _UNROLLED_DIMS and grid.is_large else dims
        operands = [grid.input(as_rows(tensor)) for tensor in inputs]
        return cls._make([*operands, size, variance_floor(inputs[2].dtype)])


def row_start(row: Index) -> Index:
    return row * (row + 1) >> 1


class Solver:
    def __init__(self, problem: Problem, kind: Kind) -> None:
        self.problem, self.kind, self.dims = problem, kind, problem.dims
        self.is_unrolled = isinstance(self.dims, int)
        self.each = steps(unrolled=self.is_unrolled)
        self.inverse = self.array(row_start(self.dims))
        self.mean, self.residual = self.array(self.dims, DOUBLE), self.array(self.dims, DOUBLE)
        self.variance, self.right, self.minus_solution = (self.array(self.dims) for _ in range(3))
        self.pivots, self.gains = self.array(self.dims), self.array(self.dims)  # 1 / D, D - 1 / w
        self.diagonal, self.precision = self.array(self.dims), self.array(self.dims)

    def array(self, count: Index, kind: Kind | None = None) -> Vectors:
        return array(count, kind or self.kind, in_registers=self.is_unrolled)

    def gram(self, tile: Tile, row: Index, column: Index) -> Lanes:
        return tile.read(self.problem.gram, row * self.dims + column)

    def _solve_rows(self, out: Vectors, first: Index, count: int, quadratic: Cell) -> None:
        """Several rows of X at a time share their loads."""
        right, rows = self.right, [self.inverse + row_start(first + r) for r in range(count)]
        sums = [Cell(right[first + r]) for r in range(count)]
        for k in self.each(0, first):
            given = right[k]
            for row, partial in zip(rows, sums, strict=True):
                partial.value = fma(row[k], given, partial.value)
        weights = []
        for r, (row, partial) in enumerate(zip(rows, sums, strict=True)):
            value = partial.value
            for k in range(r):
                value = fma(row[first + k], right[first + k], value)
            weights.append(-value * self.pivots[first + r])
            quadratic.value = fma(-value, weights[-1], quadratic.value)
        for k in self.each(0, first):
            value = out[k]
            for row, weight in zip(rows, weights, strict=True):
                value = fma(row[k], weight, value)
            out[k] = value
        for k in range(count):
            value = weights[k]
            for r in range(k + 1, count):
                value = fma(rows[r][first + k], weights[r], value)
            out[first + k] = value

    def _solve_leading(self, out: Vectors, size: Index) -> Lanes:
        """out = -inv(A) right on the leading `size` rows. Returns right' inv(A) right."""
        quadratic, done = Cell(self.kind(0)), 0
        for count in 8, 2, 1:
            whole = size // count * count
            for first in self.each(done, whole, count):
                self._solve_rows(out, first, count, quadratic)
            done = whole
        return quadratic.value

    def _read_row(self, tile: Tile, i: Index) -> None:
        """Row i of J into `right`, and its share of H'(r - H mean), which needs float64."""
        mean = self.mean[i] = DOUBLE(tile.read(self.problem.mean, i))
        residual = Cell(fma(-self.gram(tile, i, i), mean, tile.read(self.problem.matched, i)))
        for k in self.each(0, i):
            entry = self.right[k] = self.gram(tile, i, k)
            residual.value = fma(-entry, self.mean[k], residual.value)
            self.residual[k] = fma(-entry, mean, self.residual[k])
        self.residual[i] = residual.value

    def solve(self, tile: Tile) -> None:
        """Fill `minus_solution` = -inv(A) residual, diag inv(A), and the cavity precisions."""
        tails = self.diagonal
        for i in self.each(0, self.dims):
            self._read_row(tile, i)
            row = self.inverse + row_start(i)
            gain = maximum(self.kind(self.gram(tile, i, i)) - self._solve_leading(row, i), 0)
            variance = maximum(self.kind(tile.read(self.problem.variance, i)), self.problem.floor)
            pivot = variance / fma(gain, variance, 1)
            self.variance[i], self.gains[i], self.pivots[i] = variance, gain, pivot
            row[i], tails[i] = 1, 0
            for k in self.each(0, i):
                tails[k] = fma(row[k] * pivot, row[k], tails[k])
        for i in self.each(0, self.dims):
            self.right[i] = self.residual[i]
        self._solve_leading(self.minus_solution, self.dims)
        for i in self.each(0, self.dims):
            explained = self.gains[i] * self.pivots[i] - tails[i] / self.variance[i]
            self.diagonal[i] = tails[i] + self.pivots[i]
            self.precision[i] = maximum(explained, 0) / self.diagonal[i]

    def shift(self, i: Index) -> Lanes:
        return self.precision[i] * self.mean[i] - self.minus_solution[i] / self.diagonal[i]

    def form_covariance(self, covariance: Vectors) -> None:
        """The lower triangle of inv(A) = X' inv(D) X, packed."""
        covariance.fill(self.each(0, row_start(self.dims)), 0)
        done = 0
        for count in 4, 1:
            whole = self.dims // count * count
            for first in self.each(done, whole, count):
                for stage in range(count):  # column first + stage has only the later rows
                    rows = [first + r for r in range(stage, count)]
                    for j in self.each(first + stage if stage else 0, first + stage + 1):
                        self._add_products(covariance + row_start(j), rows, j)
            done = whole

    def _add_products(self, target: Vectors, rows: list[Index], j: Index) -> None:
        starts = [self.inverse + row_start(row) for row in rows]
        weights = [start[j] * self.pivots[row] for start, row in zip(starts, rows, strict=True)]
        for k in self.each(0, j + 1):
            value = target[k]
            for start, weight in zip(starts, weights, strict=True):
                value = fma(weight, start[k], value)
            target[k] = value
