"""Rows of results: one for each curve, point and iteration."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ..settings.experiment import Experiment, Point
from . import statistics
from .jobs import Job
from .statistics import Interval


class Row(NamedTuple):
    """A line of results.csv; docs/file-formats.md describes the columns."""

    curve: str
    ebn0_db: float
    iteration: int
    frames: int
    bits: int
    bit_errors: int
    frame_errors: int
    ber: float
    ber_low: float
    ber_high: float
    fer: float = math.nan
    fer_low: float = math.nan
    fer_high: float = math.nan
    free_energy: float = math.nan
    noise_error: float = math.nan
    channel_error: float = math.nan
    experiment: str = ""
    panel: str = ""
    style: str = "last"
    swept: str = "ebn0_db"
    x: Any = math.nan
    key: str = ""
    format: int = 1

    def rate(self, metric: str) -> Interval:
        return Interval(*(getattr(self, metric + end) for end in ("", "_low", "_high")))


def rows_of(experiment: Experiment, job_of: Mapping[Point, Job]) -> list[Row]:
    rows = []
    for point in experiment.points:
        job = job_of[point]
        counts, simulator = job.counts, job.simulator
        frames, bits = counts.frames, counts.frames * simulator.bits_a_frame
        estimates = simulator.receiver._estimator.is_active
        for index, column in enumerate(counts.table.T.tolist() if frames else []):
            errors, _, failed, _, energy_frames, energy, *misses = column
            ber = statistics.bit_error_rate(*column[:4], frames, bits, point.settings.info_bits)  # type: ignore[call-arg]
            fer = statistics.frame_error_rate(failed, frames)
            means = [
                energy / (energy_frames or math.nan),
                *[m / frames if estimates else math.nan for m in misses],
            ]
            head = (
                point.curve,
                point.settings.ebn0_db,
                index + 1,
                frames,
                bits,
                int(errors),
                int(failed),
            )
            tail = (
                experiment.name,
                point.panel,
                point.style,
                experiment.swept,
                point.x,
                simulator.key,
            )
            rows.append(
                Row._make((*head, *ber, *fer, *means, *tail, Row._field_defaults["format"]))
            )
    return rows


def grouped(rows: Iterable[Row], *columns: str) -> dict[Any, list[Row]]:
    """Rows by their values in `columns`, in the order of first appearance."""
    groups = defaultdict(list)
    for row in rows:
        key = tuple(getattr(row, column) for column in columns)
        groups[key if len(key) > 1 else key[0]].append(row)
    return dict(groups)


def last_iteration(rows: Iterable[Row]) -> list[Row]:
    """Of one curve: each point's last row."""
    return [max(point, key=lambda row: row.iteration) for point in grouped(rows, "x").values()]


def required_ebn0(rows: Iterable[Row], target: float, metric: str = "ber") -> Interval | None:
    """The Eb/N0 at which one curve's last iteration reaches `target`."""
    final = last_iteration(rows)
    return statistics.required(
        [row.ebn0_db for row in final], [row.rate(metric) for row in final], target
    )
