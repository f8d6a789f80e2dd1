"""The Eb/N0 or SNR that each curve needs for a target error rate."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..support.messages import one_of
from .results import grouped, labelled_curves, last_iteration, required_db
from .rows import Row, has
from .statistics import Interval, gain

NOISE_NAMES = {"ebn0_db": "Eb/N0", "snr_db": "SNR"}
_UNKNOWN = Interval(math.nan, math.nan, math.nan)


class RequiredSNR(NamedTuple):
    """One curve's line. A number is NaN if it was not measured.

    Attributes:
        required_db: where the curve's last iteration crosses the `target`.
        required_low, required_high: its 95 % interval; infinite beyond the simulated points.
        gap_db, gap_low, gap_high: how much more it needs than the curve `baseline`.
        weights: the receiver's real parameters.
        frame_ms: its time for a frame at `required_db`, or else at the last point.
        swept: "ebn0_db" or "snr_db".
        metric: the error rate that `target` is a value of.
    """

    curve: str
    required_db: float
    required_low: float
    required_high: float
    gap_db: float
    gap_low: float
    gap_high: float
    baseline: str
    weights: float
    frame_ms: float
    swept: str
    metric: str
    target: float


class _Curve(NamedTuple):
    label: str
    points: list[Row]  # the last iteration's, by rising SNR
    required: Interval

    @property
    def panel(self) -> tuple[str, str]:
        return self.points[0].experiment, self.points[0].panel


def _over_noise(rows: Sequence[Row]) -> list[Row]:
    """Without the curves over other settings."""
    if not rows:
        raise ValueError("there are no results for a table")
    sweeps = grouped(rows, "swept")
    kept = [name for name in sweeps if name in NOISE_NAMES]
    if len(kept) != 1:
        raise ValueError(
            "a table needs curves that are all over ebn0_db or all over snr_db; these are over "
            + " and ".join(sweeps)
        )
    if others := sorted(sweeps.keys() - kept):
        warnings.warn(f"the curves over {', '.join(others)} are left out", stacklevel=2)
    return sweeps[kept[0]]


def _curve(label: str, rows: list[Row], metric: str, target: float) -> _Curve:
    for x, point in grouped(rows, "x").items():
        if len(grouped(point, "key")) > 1:
            raise ValueError(f"two different curves at {x} dB are both labelled {label!r}")
    points = sorted(last_iteration(rows), key=lambda row: row.x)
    required = required_db(points, target, metric)
    if required is None:
        warnings.warn(
            f"{label!r} has no two points with errors on either side of {metric.upper()} "
            f"{target:g}, from {points[0].x:g} to {points[-1].x:g} dB. Add points or frames",
            stacklevel=2,
        )
    return _Curve(label, points, required or _UNKNOWN)


def _baseline_of(curve: _Curve, curves: Sequence[_Curve], name: str | None) -> _Curve:
    """Each panel has its own, unless the name is that of only one curve."""
    for other in curves:
        if other.panel == curve.panel and name in (None, other.points[0].curve):
            return other
    by_label = {other.label: other for other in curves}
    return by_label[one_of("baseline", name, by_label)]


def _cost(curve: _Curve) -> tuple[float, float]:
    timed = [row._asdict() for row in curve.points if has(row, "frame_ms")]
    if not timed:
        return math.nan, math.nan
    place = math.inf if math.isnan(curve.required.value) else curve.required.value
    time = np.interp(place, [row["x"] for row in timed], [row["frame_ms"] for row in timed])
    return timed[-1]["weights"], float(time)


def requirements(
    rows: Sequence[Row], metric: str, target: float, baseline: str | None
) -> list[RequiredSNR]:
    rows = _over_noise(rows)
    by_panel = [row for panel in grouped(rows, "experiment", "panel").values() for row in panel]
    curves = [_curve(label, own, metric, target) for label, own in labelled_curves(by_panel)]
    lines = []
    for curve in curves:
        other = _baseline_of(curve, curves, baseline)
        gap = gain(curve.required, other.required)
        if other is curve:
            gap = Interval(gap.value, gap.value, gap.value)
        measured = *curve.required, *gap, other.label, *_cost(curve)
        lines.append(RequiredSNR(curve.label, *measured, rows[0].swept, metric, target))
    return lines
