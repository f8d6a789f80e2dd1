"""95 % intervals for error rates, and the Eb/N0 that a curve needs to reach a target."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from scipy import special

_TAIL = 0.025


class Interval(NamedTuple):
    value: float
    low: float
    high: float

    def as_text(self, *, signed: bool = False) -> str:
        form = "+.2f" if signed else ".2f"
        return f"{self.value:{form}} [{self.low:{form}}, {self.high:{form}}]"


def frame_error_rate(errors: float, frames: float) -> Interval:
    """Clopper and Pearson's interval."""
    low = special.betaincinv(errors, frames - errors + 1, _TAIL) if errors else 0.0
    high = special.betaincinv(errors + 1, frames - errors, 1 - _TAIL) if errors < frames else 1.0
    return Interval(errors / frames, float(low), float(high))


def block_error_rate(errors: float, squares: float, frames: int, blocks: int) -> Interval:
    """Clopper and Pearson's, on as many independent blocks as would have the variance seen.

    A frame's blocks fail together, and `squares` sums the squares of the frames' counts. With
    fewer than 10 errors that variance is unknown, and a frame counts as one block.
    """
    rate = errors / blocks
    effective = float(frames)
    if min(errors, blocks - errors) >= 10 and frames > 1:
        variance = (squares - errors * errors / frames) * frames / (frames - 1)
        effective = min(blocks, blocks * blocks * rate * (1 - rate) / max(variance, 1e-9))
    return frame_error_rate(rate * effective, effective)._replace(value=rate)


def _gamma_quantile(mean: float, variance: float, chance: float) -> float:
    return float(special.gammaincinv(mean * mean / variance, chance)) * variance / mean


def bit_error_rate(
    errors: float,
    squares: float,
    frame_errors: float,
    most: float,
    frames: int,
    bits: int,
    codeword: int,
) -> Interval:
    """A gamma interval on the frames' error counts, after Fay and Feuer.

    `squares` sums the counts' squares and `most` is the largest. The upper end allows for one more
    failed frame than was seen. Rare bursts can carry much of a BER, so that frame is as bad as the
    worst so far, and at least a quarter of a `codeword`'s bits or 16 typical failures.
    """
    if frames < 2:
        return Interval(errors / bits, 0.0, 1.0)
    widening = (special.stdtrit(frames - 1, _TAIL) / special.ndtri(_TAIL)) ** 2
    variance = max(1e-9, (squares - errors * errors / frames) * frames / (frames - 1) * widening)
    burst = max(1.0, most, min(codeword / 4, 16 * errors / frame_errors if errors else math.inf))
    low = _gamma_quantile(errors, variance, _TAIL) if errors else 0.0
    high = _gamma_quantile(errors + burst, variance + burst * burst, 1 - _TAIL)
    return Interval(errors / bits, low / bits, min(1.0, high / bits))


def information(total: float, squares: float, frames: int) -> Interval:
    """Student's interval on the frames' bits for each LLR, which are one at most."""
    mean = total / frames
    if frames < 2:
        return Interval(mean, min(mean, 0.0), 1.0)
    variance = max(0.0, squares - total * mean) / (frames - 1)
    margin = float(special.stdtrit(frames - 1, 1 - _TAIL)) * math.sqrt(variance / frames)
    return Interval(mean, mean - margin, min(1.0, mean + margin))


def _crossing(xs: Sequence[float], rates: Sequence[float], target: float) -> float:
    """Where the curve last falls through `target`, linear in the log of the rate."""
    if rates[-1] > target:
        return math.inf
    for (x0, rate0), (x1, rate1) in reversed(list(pairwise(zip(xs, rates, strict=True)))):
        if rate0 > target:
            return (
                x0 + (x1 - x0) * math.log(rate0 / target) / math.log(rate0 / rate1) if rate1 else x0
            )
    return -math.inf


def required(xs: Sequence[float], rates: Sequence[Interval], target: float) -> Interval | None:
    """The x at which a curve and its two bands reach `target`; None unless errors bracket it."""
    xs, rates = zip(*sorted(zip(xs, rates, strict=True)), strict=True)
    counted = [i for i, rate in enumerate(rates) if rate.value > 0]
    if not counted:
        return None
    value = _crossing([xs[i] for i in counted], [rates[i].value for i in counted], target)
    if not math.isfinite(value):
        return None
    low = _crossing(xs, [rate.low for rate in rates], target)
    high = _crossing(xs, [rate.high for rate in rates], target)
    return Interval(value, min(low, value), max(high, value))


def gain(reference: Interval, other: Interval) -> Interval:
    """How much less `other` needs. The two count as independent, which is wide on shared frames."""
    value = reference.value - other.value
    below = math.hypot(reference.value - reference.low, other.high - other.value)
    above = math.hypot(reference.high - reference.value, other.value - other.low)
    return Interval(value, value - below, value + above)
