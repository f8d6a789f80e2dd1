"""The Gaussian detector's small solves, with symbols in the vector lanes.

With J = H'H and A = J + 1/w = L D L', it builds X = 1/L row by row. Every output is formed without
subtracting 1/w, so it stays accurate both for known symbols and at high SNR. Triangles are packed
by rows.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..limits import variance_floor
from ..simd.jit import Fixed
from ..simd.lanes import DOUBLE, Kind, Lanes, fma, maximum
from ..simd.memory import Vectors, array
from ..simd.tiles import Grid, Tile, as_rows
from ..simd.trace import Cell, Index, steps

_UNROLLED_DIMS = 8
_BLOCK = 4  # rows at a time, which share their loads


class Problem(NamedTuple):
    gram: Any
    matched: Any
    mean: Any
    variance: Any
    dims: Any
    floor: Any

    @classmethod
    def of(cls, grid: Grid, inputs: Sequence[Tensor]) -> "Problem":
        operands = [grid.input(as_rows(tensor)) for tensor in inputs]
        size = size_of(grid, inputs[2].shape[1])
        return cls._make([*operands, size, variance_floor(inputs[2].dtype)])

    def prior(self, tile: Tile) -> Callable[[Index], tuple[Lanes, Lanes]]:
        return lambda i: (tile.read(self.mean, i), tile.read(self.variance, i))


def size_of(grid: Grid, dims: int) -> int:
    return Fixed(dims) if dims <= _UNROLLED_DIMS and grid.is_large else dims


def row_start(row: Index) -> Index:
    return row * (row + 1) >> 1


class Solver:
    def __init__(self, problem: Problem, kind: Kind) -> None:
        self.problem = problem
        self.kind = kind
        self.dims = problem.dims
        self.is_unrolled = isinstance(self.dims, int)
        self.each = steps(unrolled=self.is_unrolled)
        self.inverse = self.array(row_start(self.dims))
        self.mean = self.array(self.dims, DOUBLE)
        self.residual = self.array(self.dims, DOUBLE)
        self.variance = self.array(self.dims)
        self.minus_solution = self.array(self.dims)
        self.rights = [self.array(self.dims) for _ in range(_BLOCK)]
        self.pivots = self.array(self.dims)  # 1 / D
        self.gains = self.array(self.dims)  # D - 1 / w
        self.diagonal = self.array(self.dims)
        self.precision = self.array(self.dims)

    def array(self, count: Index, kind: Kind | None = None) -> Vectors:
        return array(count, kind or self.kind, in_registers=self.is_unrolled)

    def gram(self, tile: Tile, row: Index, column: Index) -> Lanes:
        return tile.read(self.problem.gram, row * self.dims + column)

    def _blocks(self, size: Index) -> Iterator[list[Index]]:
        whole = size // _BLOCK * _BLOCK
        for start, stop, count in (0, whole, _BLOCK), (whole, size, 1):
            for first in self.each(start, stop, count):
                yield [first + r for r in range(count)]

    def _project(self, block: list[Index], right: list[Vectors]) -> list[list[Lanes]]:
        """These rows of X times each vector."""
        rows = [self.inverse + row_start(i) for i in block]
        first = block[0]
        sums = [[Cell(vector[i]) for vector in right] for i in block]
        for k in self.each(0, first):
            given = [vector[k] for vector in right]
            for row, partials in zip(rows, sums, strict=True):
                entry = row[k]
                for partial, value in zip(partials, given, strict=True):
                    partial.value = fma(entry, value, partial.value)
        for r, (row, partials) in enumerate(zip(rows, sums, strict=True)):
            for k in block[:r]:
                for partial, vector in zip(partials, right, strict=True):
                    partial.value = fma(row[k], vector[k], partial.value)
        return [[partial.value for partial in partials] for partials in sums]

    def _add_rows(self, outs: list[Vectors], block: list[Index], weights: Any) -> None:
        """Add these rows of X to each of `outs`, which begin to hold the block's own columns."""
        rows = [self.inverse + row_start(i) for i in block]

        def add(k: Index, starts: list[Lanes], first_row: int) -> None:
            entries = [row[k] for row in rows[first_row:]]
            for column, (out, value) in enumerate(zip(outs, starts, strict=True)):
                for entry, own in zip(entries, weights[first_row:], strict=True):
                    value = fma(entry, own[column], value)
                out[k] = value

        for k in self.each(0, block[0]):
            add(k, [out[k] for out in outs], 0)
        for r, k in enumerate(block):
            add(k, weights[r], r + 1)

    def _solve_leading(self, outs: list[Vectors], size: Index) -> dict[tuple[int, int], Lanes]:
        """outs = -inv(A) rights on the leading `size` rows. Returns rights' inv(A) rights."""
        pairs = [(r, s) for r in range(len(outs)) for s in range(r + 1)]
        quadratic = {pair: Cell(self.kind(0)) for pair in pairs}
        for block in self._blocks(size):
            projected = self._project(block, self.rights[: len(outs)])
            weights = []
            for i, values in zip(block, projected, strict=True):
                weights.append([-value * self.pivots[i] for value in values])
                for (r, s), total in quadratic.items():
                    total.value = fma(-values[r], weights[-1][s], total.value)
            self._add_rows(outs, block, weights)
        return {pair: total.value for pair, total in quadratic.items()}

    def _read_rows(self, tile: Tile, block: list[Index]) -> None:
        """Rows of J into `rights`, and their share of H'(r - H mean), which needs float64."""
        residuals = [Cell(tile.read(self.problem.matched, i)) for i in block]
        means = [self.mean[i] for i in block]
        for k in self.each(0, block[0]):
            earlier = self.residual[k]
            for i, right, residual, mean in zip(block, self.rights, residuals, means, strict=False):
                entry = right[k] = self.gram(tile, i, k)
                residual.value = fma(-entry, self.mean[k], residual.value)
                earlier = fma(-entry, mean, earlier)
            self.residual[k] = earlier
        for r, i in enumerate(block):
            value = residuals[r].value
            for s, k in enumerate(block):
                value = fma(-self.gram(tile, *((i, k) if s <= r else (k, i))), means[s], value)
            self.residual[i] = value

    def _extend(self, tile: Tile, block: list[Index]) -> None:
        """Factor these rows, given all before them. `diagonal` gathers the later rows' share."""
        rows = [self.inverse + row_start(i) for i in block]
        tails = self.diagonal
        explained = self._solve_leading(rows, block[0])
        schur = {
            (r, s): self.kind(self.gram(tile, block[r], block[s])) - value
            for (r, s), value in explained.items()
        }
        pivots = []
        factors = {}
        for t, i in enumerate(block):
            gain = self.gains[i] = maximum(schur[t, t], 0)
            pivots.append(self.variance[i] / fma(gain, self.variance[i], 1))
            self.pivots[i] = pivots[t]
            rows[t][i] = 1
            for r in range(t + 1, len(block)):
                factors[r, t] = -schur[r, t] * pivots[t]
                for s in range(t + 1, r + 1):
                    schur[r, s] = fma(factors[r, t], schur[s, t], schur[r, s])

        def finish(k: Index, values: dict[int, Lanes], tail: Lanes, fresh: range) -> None:
            for r in fresh:
                value = values.pop(r, self.kind(0))
                for t in range(r):
                    value = fma(factors[r, t], values[t], value) if t in values else value
                values[r] = rows[r][k] = value
                tail = fma(value * pivots[r], value, tail)
            tails[k] = tail

        for k in self.each(0, block[0]):
            finish(k, {r: row[k] for r, row in enumerate(rows)}, tails[k], range(len(block)))
        for t, k in enumerate(block):
            finish(k, {t: self.kind(1)}, self.kind(0), range(t + 1, len(block)))

    def solve(self, tile: Tile, prior: Callable[[Index], Sequence[Lanes]] | None = None) -> None:
        """Fill `minus_solution` = -inv(A) residual, diag inv(A), and the cavity precisions.

        `prior` gives a dimension's mean and variance, in place of the problem's.
        """
        for i in self.each(0, self.dims):
            self.mean[i], variance = (prior or self.problem.prior(tile))(i)
            self.variance[i] = maximum(self.kind(variance), self.problem.floor)
        for block in self._blocks(self.dims):
            self._read_rows(tile, block)
            self._extend(tile, block)
        for i in self.each(0, self.dims):
            self.rights[0][i] = self.residual[i]
        self._solve_leading([self.minus_solution], self.dims)
        for i in self.each(0, self.dims):
            tail = self.diagonal[i]
            explained = self.gains[i] * self.pivots[i] - tail / self.variance[i]
            self.diagonal[i] = tail + self.pivots[i]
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
