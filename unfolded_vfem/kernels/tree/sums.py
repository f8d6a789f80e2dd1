"""Sums of exponentials, which are most of the tree search's work.

One exp is a long chain of instructions, so several are computed side by side.
"""

from collections.abc import Callable, Sequence
from functools import reduce

from ..simd.functions import log_ratio, quick_exp, total
from ..simd.lanes import Lanes, maximum, side_by_side
from ..simd.trace import Cell, Index, loop

_AT_ONCE = 4  # more would not fit into the registers


def _each(function: Callable[[Lanes], Lanes], values: Sequence[Lanes]) -> list[Lanes]:
    results = []
    for start in range(0, len(values), _AT_ONCE):
        groups = [[value] for value in values[start : start + _AT_ONCE]]
        results += [result for (result,) in side_by_side(lambda x: [function(x)], groups)]
    return results


def log_sum(terms: Sequence[Lanes]) -> Lanes:
    peak = reduce(maximum, terms)
    return peak + log_ratio(total(_each(quick_exp, [term - peak for term in terms])), 1)


def column_log_sums(count: Index, row: Callable[[Index], Sequence[Lanes]]) -> list[Lanes]:
    """The `log_sum` of each column of `count` rows."""
    peaks = [Cell(term) for term in row(0)]
    for index in loop(1, count):
        for peak, term in zip(peaks, row(index), strict=True):
            peak.value = maximum(peak.value, term)
    totals = [Cell(peak.value.kind(0)) for peak in peaks]
    for index in loop(0, count):
        powers = [term - peak.value for peak, term in zip(peaks, row(index), strict=True)]
        for own, weight in zip(totals, _each(quick_exp, powers), strict=True):
            own.value += weight
    logs = _each(lambda x: log_ratio(x, 1), [own.value for own in totals])
    return [peak.value + log for peak, log in zip(peaks, logs, strict=True)]
