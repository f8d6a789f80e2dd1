"""tensor.py and sites.py for one symbol, on vectors."""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import torch

from ..limits import variance_floor
from ..marginals.cpu import extrinsic_llrs, pattern_weights
from ..simd.functions import relative_weights, soft_bit, total
from ..simd.lanes import Lanes, clamp, fma, maximum, select
from .sites import LEAST_TARGET_VARIANCE, WIDEST_SITE
from .tensor import Square

Vectors = Sequence[Lanes]


def level_metrics(levels: Sequence[Any], edge: Any, shift: Lanes, precision: Lanes) -> list[Lanes]:
    """shift x - precision x^2 / 2 at each level, less a constant."""
    precision = maximum(precision, 1e-12)
    centre = clamp(shift / precision, -edge, edge).with_rules()
    slope = fma(-precision, centre, shift)
    bend = -0.5 * precision
    return [(offset := level - centre) * fma(bend, offset, slope) for level in levels]


def square_levels(square: Square) -> list[float]:
    return [square.level(signs) for signs in product((1, -1), repeat=square.depth)]


class _Group(NamedTuple):
    places: list[int]  # of its bits in the symbol
    is_inverted: bool
    levels: dict[int, Sequence[Any]]  # of each of its dimensions, by label
    edge: Any
    square: Square | None

    def signed(self, values: Vectors) -> list[Lanes]:
        return [-value if self.is_inverted else value for value in values]

    def prior(self, llr: Vectors) -> list[Lanes]:
        return self.signed([llr[place] for place in self.places])

    def metrics(self, shift: Vectors, precision: Vectors) -> list[Lanes]:
        each = [level_metrics(x, self.edge, shift[d], precision[d]) for d, x in self.levels.items()]
        return [total(terms) for terms in zip(*each, strict=True)]

    def extrinsic(self, llr: Vectors, shift: Vectors, precision: Vectors) -> list[Lanes]:
        if self.square and self.square.depth == 1:
            return [shift[dim] * (2 * self.square.scale) for dim in self.levels]
        return extrinsic_llrs(self.metrics(shift, precision), self.prior(llr))

    def moments(self, llr: Vectors, *cavity: Vectors) -> list[tuple[Lanes, Lanes]]:
        """Of the prior, times any cavity, for each dimension."""
        prior = self.prior(llr)
        if self.square and (not cavity or self.square.depth == 1):
            posterior = [prior[0] + self.extrinsic(llr, *cavity)[0]] if cavity else prior
            return [self.square.moments(*zip(*map(soft_bit, posterior), strict=True))]
        terms = pattern_weights(prior)
        if cavity:
            terms = [a + b for a, b in zip(terms, self.metrics(*cavity), strict=True)]
        weights = relative_weights(terms)[0]
        unit = 1 / total(weights)
        found = []
        for levels in self.levels.values():
            pairs = list(zip(weights, levels, strict=True))
            mean = total([weight * x for weight, x in pairs]) * unit
            found.append((mean, total([w * (x - mean) * (x - mean) for w, x in pairs]) * unit))
        return _circular(found)


def _circular(pairs: list[tuple[Lanes, Lanes]]) -> list[tuple[Lanes, Lanes]]:
    shared = total([variance for _, variance in pairs]) * (1 / len(pairs))
    return [(mean, shared) for mean, _ in pairs]


def _groups(name: str, llr: Vectors, points: Vectors) -> list[_Group]:
    if points:
        parts = len(points) >> len(llr)
        levels = {dim: points[dim::parts] for dim in range(parts)}
        edge = reduce(maximum, map(abs, points))
        return [_Group(list(range(len(llr))), False, levels, edge, None)]
    square = Square(name)
    groups = []
    table = square_levels(square)
    depth = square.depth
    for part in range(square.parts):
        places = [
            part * depth + i if square.is_wifi else i * square.parts + part for i in range(depth)
        ]
        groups.append(_Group(places, square.is_wifi, {part: table}, max(table), square))
    return groups


def moments(options: str, llr: Vectors, points: Vectors) -> Any:
    name, _, shape = options.partition(" ")
    found = [pair for group in _groups(name, llr, points) for pair in group.moments(llr)]
    return list(zip(*(_circular(found) if shape == "circular" else found), strict=True))


def demap(name: str, llr: Vectors, points: Vectors, shift: Vectors, precision: Vectors) -> Any:
    found: dict[int, Lanes] = {}
    for group in _groups(name, llr, points):
        found |= zip(
            group.places, group.signed(group.extrinsic(llr, shift, precision)), strict=True
        )
    return [[found[place] for place in range(len(llr))]]


def _damp_moments(target: Vectors, cavity: Vectors, site: Vectors, damping: Lanes) -> Vectors:
    target_mean, target_variance = target
    shift, precision = cavity
    mean, variance = site
    floor = variance_floor(torch.float64 if damping.kind.is_double else torch.float32)
    held = damping / fma(variance, precision, 1)
    moved = 1 - damping
    mean = fma(moved, target_mean, held * fma(variance, shift, mean))
    marginal = fma(moved, target_variance, held * variance)
    room = fma(moved, fma(-target_variance, precision, 1), held)
    variance = marginal / maximum(maximum(room, marginal * (1 / WIDEST_SITE)), floor)
    return fma(variance, fma(precision, mean, -shift), mean), variance


def _damp_sites(target: Vectors, cavity: Vectors, site: Vectors, damping: Lanes) -> Vectors:
    target_mean, target_variance = target
    shift, precision = cavity
    mean, variance = site
    target_variance = maximum(target_variance, LEAST_TARGET_VARIANCE)
    room = fma(-target_variance, precision, 1)
    old_share = damping * target_variance
    new_share = select(room > 0, (1 - damping) * variance, 0)
    unit = 1 / fma(new_share, room, old_share)
    new_mean = fma(old_share, mean, new_share * fma(-target_variance, shift, target_mean)) * unit
    return new_mean, select(room > 0, variance * target_variance * unit, variance)


def refit(options: str, llr: Vectors, points: Vectors, *inputs: Vectors) -> Any:
    name, damps = options.split(" ")
    shifts, precisions, means, variances, (damping, sharp) = inputs
    tempered = [[value * sharp for value in values] for values in (shifts, precisions)]
    targets = [
        pair for group in _groups(name, llr, points) for pair in group.moments(llr, *tempered)
    ]
    cavities = zip(shifts, precisions, strict=True)
    sites = zip(means, variances, strict=True)
    damp = _damp_sites if damps == "sites" else _damp_moments
    found = [damp(*each, damping) for each in zip(targets, cavities, sites, strict=True)]
    return list(zip(*found, strict=True))
