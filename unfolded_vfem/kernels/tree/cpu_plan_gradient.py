"""From the gradients of a `Plan`'s results to those of the tree.

The plan's root L is that of S = inv(A), with A = J + 1/w, and its centre is c = m + S (y - J m).
Write a bar for a gradient, and let P be the lower triangle of L' bar(L), mirrored and halved. Then

    bar(y) = S bar(c),    bar(m) = bar(y) / w,    bar(w) = (L P L' + bar(y) (c - m)')_kk / w^2,
    bar(J) = -L P L' - (bar(y) c' + c bar(y)') / 2,

which need no inverse. The sites' own terms add to bar(m) and bar(w).
"""

from collections.abc import Callable
from typing import NamedTuple

from ..gaussian.solver import row_start
from ..simd.gradient import pull_back
from ..simd.lanes import DOUBLE, Lanes, fma
from ..simd.memory import Places, Vectors, scratch
from ..simd.tiles import Operand, Tile
from ..simd.trace import Cell, Index, loop
from .cpu_plan import Decision, Plan, level_terms


class TreeGradients(NamedTuple):
    gram: Operand
    matched: Operand
    mean: Operand
    variance: Operand
    prior: Operand
    pruned: Operand


def _dot(start: Index, stop: Index, factors: Callable[[Index], tuple[Lanes, Lanes]]) -> Lanes:
    total = Cell(DOUBLE(0))
    for index in loop(start, stop):
        left, right = factors(index)
        total.value = fma(DOUBLE(left), right, total.value)
    return total.value


class PlanGradient:
    """Its public arrays are the gradients of the plan's arrays of the same names."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.dims = dims = plan.dims
        self.root = scratch(row_start(dims), plan.kind)
        self.centre = scratch(dims, plan.kind)
        self.prior = scratch(dims * plan.bits, plan.kind)
        self.site_terms = scratch(dims * plan.level_count, plan.kind)
        self.first_guess = scratch(dims * plan.level_count, plan.kind)
        self.log_prior = scratch(dims * plan.level_count, plan.kind)
        # By depth.
        self._mirrored = scratch(dims * dims, DOUBLE)  # P
        self._white_centre = scratch(dims, DOUBLE)  # L' bar(c)
        self._row = scratch(dims, DOUBLE)  # of L P
        # By dimension.
        self._mean = scratch(dims, plan.kind)
        self._variance = scratch(dims, plan.kind)
        self._prior = scratch(plan.bits * dims, plan.kind)
        self._matched = scratch(dims, DOUBLE)

    def _through_levels(self, depth: Index, log_scale_grad: Lanes) -> None:
        plan = self.plan
        decision = plan.decision(depth)
        prior = plan.prior_at(depth)
        terms = level_terms(plan.level_values(), decision, prior)
        places = [depth * plan.level_count + level for level in range(plan.level_count)]
        tables = self.site_terms, self.first_guess, self.log_prior
        found = pull_back(
            [*terms.site_terms, *terms.first_guess, *terms.log_prior, terms.log_scale],
            [*(table[place] for table in tables for place in places), log_scale_grad],
            [*decision, *prior],
        )
        own = Decision(*found[: len(decision)])
        at = Places.of(plan.order[depth])
        self._mean.scatter(at, own.mean)
        self._variance.scatter(at, own.variance)
        for bit, gradient in enumerate(found[len(decision) :]):
            whole = gradient + self.prior[depth * plan.bits + bit]
            (self._prior + bit * self.dims).scatter(at, whole)
        self.centre[depth] += own.centre
        self.root[row_start(depth) + depth] += own.deviation
        for place in loop(row_start(depth), row_start(depth + 1)):  # a row's squares add up to it
            self.root[place] = fma(2 * own.marginal, plan.root[place], self.root[place])

    def _root_column_times(self, depth: Index, by_depth: Callable[[Index], Lanes]) -> Lanes:
        column = self.plan.root + depth
        return _dot(depth, self.dims, lambda later: (column[row_start(later)], by_depth(later)))

    def _mirror(self, depth: Index, earlier: Index) -> None:
        column = self.root + earlier
        entry = 0.5 * self._root_column_times(depth, lambda later: column[row_start(later)])
        self._mirrored[depth * self.dims + earlier] = entry
        self._mirrored[earlier * self.dims + depth] = entry

    def _times_root(self, dim: Index, by_depth: Vectors) -> Lanes:
        columns = self.plan.columns + dim
        return _dot(0, self.dims, lambda depth: (columns[depth * self.dims], by_depth[depth]))

    def _write_row(self, tile: Tile, outputs: TreeGradients, i: Index) -> None:
        solver = self.plan.solver
        dims = self.dims
        for depth in loop(0, dims):
            self._row[depth] = self._times_root(i, self._mirrored + depth * dims)
        matched = self._matched[i]
        centre = solver.mean[i] - solver.minus_solution[i]
        for j in loop(0, i):  # the lower triangle stands for both
            other = solver.mean[j] - solver.minus_solution[j]
            cross = fma(matched, other, self._matched[j] * centre)
            tile.write(outputs.gram, i * dims + j, -fma(self._times_root(j, self._row), 2, cross))
            if outputs.gram.varies:
                tile.write(outputs.gram, j * dims + i, DOUBLE(0))
        diagonal = self._times_root(i, self._row)
        weight = 1 / solver.variance[i]
        of_weight = fma(matched, solver.minus_solution[i], -diagonal)
        tile.write(outputs.gram, i * dims + i, -fma(matched, centre, diagonal))
        tile.write(outputs.matched, i, matched)
        tile.write(outputs.mean, i, fma(matched, weight, self._mean[i]))
        tile.write(outputs.variance, i, fma(-of_weight, weight * weight, self._variance[i]))
        for bit in range(self.plan.bits):
            tile.write(outputs.prior, i * self.plan.bits + bit, self._prior[bit * dims + i])

    def write(self, tile: Tile, outputs: TreeGradients, log_scale_grad: Lanes) -> None:
        """All but the gradient of `pruned`, which the plan does not read."""
        for depth in loop(0, self.dims):
            self._through_levels(depth, log_scale_grad)
        for depth in loop(0, self.dims):
            self._white_centre[depth] = self._root_column_times(depth, self.centre.__getitem__)
            for earlier in loop(0, depth + 1):
                self._mirror(depth, earlier)
        for dim in loop(0, self.dims):
            self._matched[dim] = self._times_root(dim, self._white_centre)
            self._write_row(tile, outputs, dim)
