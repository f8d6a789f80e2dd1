"""tensor.py for one symbol, on vectors."""

from ..limits import LARGEST_INPUT
from ..simd.functions import exp, log_ratio, total
from ..simd.lanes import DOUBLE, Lanes, clamp, fma, maximum, select
from .tensor import LEAST_CHANCE


def misfit(_: str, *inputs: list[Lanes]) -> list[list[Lanes]]:
    gram, matched, mean, variance = ([*map(DOUBLE, values)] for values in inputs)
    dims = len(mean)
    terms = []
    for i in range(dims):
        row = gram[i * dims : (i + 1) * dims]
        field = -2 * matched[i]
        for entry, value in zip(row, mean, strict=True):
            field = fma(entry, value, field)
        terms.append(fma(field, mean[i], row[i] * variance[i]))
    return [[0.5 * total(terms)]]


def gaussian_terms(_: str, *inputs: list[Lanes]) -> list[list[Lanes]]:
    (mean,), (variance,), (shift,), (precision,) = inputs
    rest = 1 / fma(variance, precision, 1)
    pull = fma(-precision, mean, shift) * rest
    move = variance * pull
    return [[mean + move], [variance * precision * rest, move * pull]]


def divergence(_: str, means: list[Lanes], prior: list[Lanes]) -> list[list[Lanes]]:
    llr = clamp(prior[0], -LARGEST_INPUT, LARGEST_INPUT)
    costs = select(llr < 0, -llr, 0), select(llr < 0, 0, llr)  # of each value, above the likelier's
    terms = [log_ratio(1 + exp(-abs(llr)), 1)]
    for sign, cost in zip((0.5, -0.5), costs, strict=True):
        chance = fma(means[0], sign, 0.5)
        terms.append(chance * (log_ratio(maximum(chance, LEAST_CHANCE), 1) + cost))
    return [[total(terms)]]
