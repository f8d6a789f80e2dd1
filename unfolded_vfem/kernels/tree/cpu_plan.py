"""What the tree search's kernel works out before it searches. tensor.py has the equations."""

from collections.abc import Sequence
from typing import NamedTuple

from ..gaussian.solver import Problem, Solver, row_start
from ..marginals.cpu import pattern_weights
from ..simd.functions import log_ratio, log_sum
from ..simd.lanes import DOUBLE, Lanes, fma, maximum, minimum, select
from ..simd.memory import Places, Pointer, scratch
from ..simd.tiles import Operand, Tile
from ..simd.trace import Cell, Index, loop
from .tensor import LEAST_VARIANCE, TIE_BREAK

_DECIDED = 1e300  # the variance left of a dimension that is not to be chosen again


def _distances(levels: Sequence[Lanes], mean: Lanes, variance: Lanes) -> list[Lanes]:
    """(level - mean)^2 / (2 variance)."""
    bend = 0.5 / variance
    return [(level - mean) * (level - mean) * bend for level in levels]


class Decision(NamedTuple):
    """What is known of the dimension that a depth decides."""

    mean: Lanes  # of its site
    variance: Lanes
    centre: Lanes  # of the Gaussian belief, before any decision
    marginal: Lanes  # its variance
    deviation: Lanes  # given the decisions above


class LevelTerms(NamedTuple):
    site_terms: list[Lanes]
    first_guess: list[Lanes]
    log_prior: list[Lanes]
    log_scale: Lanes  # of the site


def level_terms(levels: Sequence[Lanes], own: Decision, prior: Sequence[Lanes]) -> LevelTerms:
    weights = pattern_weights(prior)
    log_weight = log_sum(weights)
    log_prior = [weight - log_weight for weight in weights]
    of_site = _distances(levels, own.mean, own.variance)
    of_belief = _distances(levels, own.centre, own.marginal)
    numbers = range(len(levels))
    log_total = log_sum([of_site[x] - of_belief[x] + log_prior[x] for x in numbers])
    narrowing = log_ratio(own.marginal.sqrt(), own.deviation)
    return LevelTerms(
        site_terms=[of_site[x] - log_total + narrowing for x in numbers],
        first_guess=[of_site[x] - log_total - of_belief[x] for x in numbers],
        log_prior=log_prior,
        log_scale=fma(log_ratio(own.variance, own.marginal), 0.5, log_total),
    )


class Plan:
    """Its results are by depth. `root` is packed, and a depth's levels or bits lie together.

    Args:
        prior: the LLRs, with `bits` rows for each dimension.
    """

    def __init__(self, problem: Problem, prior: Operand, levels: Pointer, bits: int) -> None:
        self.kind = kind = prior.data.kind
        self.given_prior = prior
        self.levels = levels
        self.bits = bits
        self.level_count = level_count = 1 << bits
        self.dims = dims = problem.dims
        self.solver = Solver(problem, DOUBLE)
        self.covariance = scratch(dims * dims, DOUBLE)
        self.left = scratch(dims, DOUBLE)  # each dimension's variance, given the decided ones
        self.columns = scratch(dims * dims, DOUBLE)  # of the root, with rows by dimension
        self.row = scratch(dims, DOUBLE)  # the pivot's
        self.prior_by_dimension = scratch(bits * dims, kind)
        self.prior = scratch(dims * bits, kind)
        self.order = scratch(dims, DOUBLE)
        self.root = scratch(row_start(dims), kind)
        self.centre = scratch(dims, kind)
        self.site_terms = scratch(dims * level_count, kind)
        self.first_guess = scratch(dims * level_count, kind)
        self.log_prior = scratch(dims * level_count, kind)

    def _surest(self) -> Lanes:
        least = Cell(DOUBLE(2 * _DECIDED))
        pivot = Cell(DOUBLE(0))
        for i in loop(0, self.dims):
            variance = self.left[i] * fma(DOUBLE(i), TIE_BREAK, 1)
            pivot.value = select(variance < least.value, i, pivot.value)
            least.value = minimum(variance, least.value)
        return pivot.value

    def _add_column(self, depth: Index, pivot: Lanes) -> None:
        at = Places.of(pivot)
        column = self.columns + depth * self.dims
        for earlier in loop(0, depth):
            self.row[earlier] = entry = (self.columns + earlier * self.dims).gather(at)
            self.root[row_start(depth) + earlier] = entry
        deviation = maximum(self.left.gather(at), LEAST_VARIANCE).sqrt()
        self.root[row_start(depth) + depth] = deviation
        unit = 1 / deviation
        for i in loop(0, self.dims):
            rest = Cell((self.covariance + i * self.dims).gather(at))
            for earlier in loop(0, depth):
                other = self.columns[earlier * self.dims + i]
                rest.value = fma(-self.row[earlier], other, rest.value)
            column[i] = entry = rest.value * unit
            self.left[i] = select(pivot.equals(i), _DECIDED, fma(-entry, entry, self.left[i]))

    def level_values(self) -> list[Lanes]:
        return [self.kind(self.levels[number]) for number in range(self.level_count)]

    def decision(self, depth: Index) -> Decision:
        solver = self.solver
        at = Places.of(self.order[depth])
        mean = solver.mean.gather(at)
        return Decision(
            mean=self.kind(mean),
            variance=self.kind(solver.variance.gather(at)),
            centre=self.kind(mean - solver.minus_solution.gather(at)),
            marginal=self.kind(solver.diagonal.gather(at)),
            deviation=self.root[row_start(depth) + depth],
        )

    def prior_at(self, depth: Index) -> list[Lanes]:
        return [self.prior[depth * self.bits + bit] for bit in range(self.bits)]

    def _add_levels(self, depth: Index) -> Lanes:
        """Returns the log of the site's scale."""
        at = Places.of(self.order[depth])
        for bit in range(self.bits):
            llr = (self.prior_by_dimension + bit * self.dims).gather(at)
            self.prior[depth * self.bits + bit] = llr
        decision = self.decision(depth)
        self.centre[depth] = decision.centre
        terms = level_terms(self.level_values(), decision, self.prior_at(depth))
        for number in range(self.level_count):
            place = depth * self.level_count + number
            self.site_terms[place] = terms.site_terms[number]
            self.first_guess[place] = terms.first_guess[number]
            self.log_prior[place] = terms.log_prior[number]
        return terms.log_scale

    def _form_covariance(self) -> None:
        packed = self.columns  # which are not needed yet
        self.solver.form_covariance(packed)
        for i in loop(0, self.dims):
            self.left[i] = packed[row_start(i) + i]
            for j in loop(0, i + 1):
                entry = packed[row_start(i) + j]
                self.covariance[i * self.dims + j] = self.covariance[j * self.dims + i] = entry

    def make(self, tile: Tile) -> Lanes:
        """Returns the log of all sites' scales."""
        self.solver.solve(tile)
        self._form_covariance()
        for i in loop(0, self.dims):
            for bit in range(self.bits):
                llr = tile.read(self.given_prior, i * self.bits + bit)
                self.prior_by_dimension[bit * self.dims + i] = llr
        log_scale = Cell(self.kind(0))
        for depth in loop(0, self.dims):
            self.order[depth] = pivot = self._surest()
            self._add_column(depth, pivot)
            log_scale.value += self._add_levels(depth)
        return log_scale.value
