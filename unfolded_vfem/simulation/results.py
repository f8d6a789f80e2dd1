"""Rows of results: one for each curve, point and iteration."""

import math
from collections import defaultdict, namedtuple
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, cast

from ..settings.experiment import Experiment, Point
from . import statistics
from .counts import ROWS
from .jobs import Job
from .statistics import Interval

Place = float | str  # the swept setting's value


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
    x: Place = math.nan
    key: str = ""
    format: int = 1

    def trials(self, metric: str) -> int:
        return getattr(self, {"ber": "bits", "fer": "frames", "bler": "blocks"}[metric])

    def rate(self, metric: str) -> Interval:
        if not hasattr(self, metric):
            raise ValueError(
                f"{self.curve!r} has no block error rate; simulate it with --target-bler RATE, or "
                "bler=True, into a new folder"
            )
        return Interval(*(getattr(self, metric + end) for end in ("", "_low", "_high")))


BLOCK_COLUMNS = ("blocks", "block_errors", "bler", "bler_low", "bler_high")
# A `Row` and then those columns. It is a type of its own, because programs unpack a `Row`.
BlockRow: Any = cast(Any, namedtuple)("BlockRow", (*Row._fields, *BLOCK_COLUMNS))
BlockRow.trials = Row.trials
BlockRow.rate = Row.rate


def row_of(columns: Mapping[str, Any]) -> Row:
    """A `BlockRow` if the columns have a count of blocks, or else a `Row`."""
    row = Row(**{name: value for name, value in columns.items() if name in Row._fields})
    if not columns.get("blocks", 0) > 0:
        return row
    return BlockRow(*row, *(columns[name] for name in BLOCK_COLUMNS))


def _with_blocks(row: Row, sums: Mapping[str, float], blocks: int) -> Row:
    errors = sums["block_errors"]
    squares = sums["squared_block_errors"]
    if blocks == row.frames:
        return BlockRow(*row, blocks, row.frame_errors, *row.rate("fer"))
    if math.isnan(errors):
        return row
    rate = statistics.block_error_rate(errors, squares, row.frames, blocks)
    return BlockRow(*row, blocks, int(errors), *rate)


def _row(experiment: Experiment, point: Point, job: Job, iteration: int, *, bler: bool) -> Row:
    counts = job.counts
    simulator = job.simulator
    sums = {name: float(counts[name][iteration]) for name in ROWS}
    frames = counts.frames
    bits = counts.frames * simulator.bits_a_frame
    ber = statistics.bit_error_rate(
        errors=sums["bit_errors"],
        squares=sums["squared_errors"],
        frame_errors=sums["frame_errors"],
        most=sums["most_errors"],
        frames=frames,
        bits=bits,
        codeword=point.settings.info_bits,
    )
    fer = statistics.frame_error_rate(sums["frame_errors"], frames)
    estimated_frames = frames if simulator.estimates else math.nan
    row = Row(
        curve=point.curve,
        ebn0_db=point.settings.ebn0_db,
        iteration=iteration + 1,
        frames=frames,
        bits=bits,
        bit_errors=int(sums["bit_errors"]),
        frame_errors=int(sums["frame_errors"]),
        ber=ber.value,
        ber_low=ber.low,
        ber_high=ber.high,
        fer=fer.value,
        fer_low=fer.low,
        fer_high=fer.high,
        free_energy=sums["free_energy"] / (sums["energy_frames"] or math.nan),
        noise_error=sums["noise_error"] / estimated_frames,
        channel_error=sums["channel_error"] / estimated_frames,
        experiment=experiment.name,
        panel=point.panel,
        style=point.style,
        swept=experiment.swept,
        x=point.x,
        key=simulator.key,
    )
    return _with_blocks(row, sums, frames * simulator.blocks_a_frame) if bler else row


def rows_of(
    experiment: Experiment, job_of: Mapping[Point, Job], *, bler: bool = False
) -> list[Row]:
    """`BlockRow`s if `bler` asks for them, or a link has pilots or several codewords a user."""
    links = [point.settings for point in experiment.points]
    bler = bler or any(link.has_pilots or link.codewords > 1 for link in links)
    return [
        _row(experiment, point, job, iteration, bler=bler)
        for point in experiment.points
        if (job := job_of[point]).counts.frames
        for iteration in range(job.simulator.iterations)
    ]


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
