"""tensor.py on vectors, and the exact detector of a few bits."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from ..limits import LARGEST_INPUT
from ..simd.functions import exp, log_ratio, relative_weights, total
from ..simd.lanes import Lanes, clamp, fma, maximum, minimum, select


def pattern_weights(prior: Sequence[Lanes]) -> list[Lanes]:
    """Log-weights of the patterns of these bits, bit 0 leading."""
    patterns: list[Lanes] = []
    for given in prior:
        llr = clamp(given, -LARGEST_INPUT, LARGEST_INPUT)
        shift = minimum(llr, 0).with_rules()
        pair = [shift, shift - llr]
        patterns = [old + new for old in patterns for new in pair] if patterns else pair
    return patterns


class _Weight(NamedTuple):
    """exp(exponent) factor. Sums of them need no logarithm until the end."""

    exponent: Lanes
    factor: Lanes | None = None  # None for one


def _merged(terms: Sequence[_Weight], *, max_log: bool) -> _Weight:
    exponents = [term.exponent for term in terms]
    if max_log:
        return _Weight(reduce(maximum, exponents))
    if len(terms) == 2:  # the larger weighs one
        is_rising = exponents[0] < exponents[1]
        peak = select(is_rising, exponents[1], exponents[0])
        odds = exp(select(is_rising, exponents[0], exponents[1]) - peak)
        shares = [select(is_rising, odds, 1), select(is_rising, 1, odds)]
    else:
        shares, peak = relative_weights(exponents)
    pairs = zip(shares, terms, strict=True)
    return _Weight(
        peak, total([x if term.factor is None else x * term.factor for x, term in pairs])
    )


def _llrs(metric: Sequence[_Weight], prior: Sequence[Lanes], *, max_log: bool) -> list[Lanes]:
    if len(prior) == 1:
        zero, one = metric
        gap = zero.exponent - one.exponent
        return [gap if zero.factor is None else gap + log_ratio(zero.factor, one.factor)]
    high = prior[: len(prior) // 2]
    low = prior[len(prior) // 2 :]
    width = 1 << len(low)
    llrs = []
    rows = [metric[start : start + width] for start in range(0, len(metric), width)]
    columns = [metric[start::width] for start in range(width)]
    for own, others, lines in (high, low, rows), (low, high, columns):
        weights = pattern_weights(others)
        terms = [
            [_Weight(a.exponent + b, a.factor) for a, b in zip(line, weights, strict=True)]
            for line in lines
        ]
        llrs += _llrs([_merged(line, max_log=max_log) for line in terms], own, max_log=max_log)
    return llrs


def extrinsic_llrs(
    metric: Sequence[Lanes], prior: Sequence[Lanes], *, max_log: bool = False
) -> list[Lanes]:
    return _llrs(list(map(_Weight, metric)), prior, max_log=max_log)


def _expected_and_total(metric: list[Lanes], prior: list[Lanes], *, max_log: bool) -> list[Lanes]:
    terms = [a + b for a, b in zip(metric, pattern_weights(prior), strict=True)]
    if max_log:
        expected = metric[0]
        best = terms[0]
        for value, term in zip(metric[1:], terms[1:], strict=True):
            expected = select(term > best, value, expected)
            best = maximum(term, best)
        return [expected, best]
    weights, peak = relative_weights(terms)
    weighted = [a * b for a, b in zip(weights, metric, strict=True)]
    return [total(weighted) / total(weights), log_ratio(total(weights), 1) + peak]


def _relative_metrics(*inputs: list[Lanes]) -> tuple[list[Lanes], Lanes]:
    prior, matched, quadratic, candidates = inputs
    metrics = []
    for index, square in enumerate(quadratic):
        metric = -square
        for dim, signal in enumerate(matched):
            metric = fma(signal, candidates[index * len(matched) + dim], metric)
        metrics.append(metric)
    peak = reduce(maximum, metrics).with_rules()
    return [prior[0].kind(metric - peak) for metric in metrics], peak


def detect(optimal: str, *inputs: list[Lanes]) -> list[list[Lanes]]:
    return [extrinsic_llrs(_relative_metrics(*inputs)[0], inputs[0], max_log=optimal == "joint")]


def energy(optimal: str, *inputs: list[Lanes]) -> list[list[Lanes]]:
    relative, peak = _relative_metrics(*inputs)
    pair = _expected_and_total(relative, inputs[0], max_log=optimal == "joint")
    return [[peak + value for value in pair]]
