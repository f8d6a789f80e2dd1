"""Rows of results: one for each curve, point and iteration."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..settings.experiment import Experiment, Point
from . import statistics
from .counts import ROWS
from .harq import SlotSimulator
from .jobs import Job
from .rows import BlockRow as BlockRow  # pickled rows look for their types here
from .rows import Row as Row
from .rows import columns_of, row_of
from .simulator import Simulator
from .statistics import Interval


def _block_columns(row: Row, sums: Mapping[str, float], blocks: int) -> dict[str, float]:
    """Empty if the stored counts lack them."""
    errors = sums["block_errors"]
    if blocks == row.frames:
        errors = row.frame_errors
        rate = row.rate("fer")
    elif math.isnan(errors):
        return {}
    else:
        rate = statistics.block_error_rate(errors, sums["squared_block_errors"], row.frames, blocks)
    return dict(zip(columns_of("bler"), (blocks, int(errors), *rate), strict=True))


def _symbol_columns(row: Row, sums: Mapping[str, float], simulator: Simulator) -> dict[str, float]:
    """Symbol errors come in bursts as bit errors do, and get the same kind of interval."""
    errors = sums["symbol_errors"]
    squares = sums["squared_symbol_errors"]
    symbols = row.frames * simulator.symbols_a_frame
    rate = statistics.bit_error_rate(
        errors=errors,
        squares=squares,
        frame_errors=max(1, row.frame_errors),
        most=min(sums["most_errors"], math.sqrt(squares)),  # the worst frame's, or a little more
        frames=row.frames,
        bits=symbols,
        codeword=simulator.link.symbols,
    )
    return dict(zip(columns_of("ser"), (symbols, int(errors), *rate), strict=True))


def _throughput_columns(sums: Mapping[str, float], simulator: SlotSimulator) -> dict[str, float]:
    duration = simulator.link.transmitter.slot_duration
    assert duration is not None
    return {
        "slots": int(sums["slots"]),
        "lost_blocks": int(sums["lost_blocks"]),
        "throughput": round(sums["delivered_bits"] / sums["slots"] / duration),
        "peak_throughput": round(simulator.bits_a_frame / duration),
    }


def _more_columns(
    row: Row, sums: Mapping[str, float], simulator: Simulator, *, bler: bool
) -> dict[str, float]:
    settings = simulator.settings
    columns = _block_columns(row, sums, row.frames * simulator.blocks_a_frame) if bler else {}
    if settings.snr_db is not None or settings.ser or settings.is_pusch:
        columns["snr_db"] = simulator.link.snr_db
    if settings.counts_symbols:
        columns |= _symbol_columns(row, sums, simulator)
    if isinstance(simulator, SlotSimulator) and row.iteration == simulator.iterations:
        columns |= _throughput_columns(sums, simulator)
    return columns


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
        codeword=simulator.block_bits,
    )
    fer = statistics.frame_error_rate(sums["frame_errors"], frames)
    estimated_frames = frames if simulator.estimates else math.nan
    row = Row(
        curve=point.curve,
        ebn0_db=simulator.link.ebn0_db,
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
    return row_of(row._asdict() | _more_columns(row, sums, simulator, bler=bler))


def rows_of(
    experiment: Experiment, job_of: Mapping[Point, Job], *, bler: bool = False
) -> list[Row]:
    """With the block error rate if `bler` asks for it, or it is the usual measure of a link."""
    bler = bler or any(point.settings.shows_blocks for point in experiment.points)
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


def usual_metric(rows: Sequence[Row]) -> str:
    """The rate to show unless another is asked for."""
    having = (metric for metric in ("ser", "bler") if all(hasattr(row, metric) for row in rows))
    return next(having, "ber")


def with_throughput(rows: Iterable[Row]) -> list[Row]:
    """Those that have one: the last iteration's, on 5G slots."""
    return [row for row in rows if "throughput" in row._fields]


def megabits_a_second(row: Row) -> float:
    return row._asdict()["throughput"] / 1e6


def required_db(rows: Iterable[Row], target: float, metric: str = "ber") -> Interval | None:
    """The swept Eb/N0 or SNR at which one curve's last iteration reaches `target`."""
    final = last_iteration(rows)
    return statistics.required(
        [float(row.x) for row in final], [row.rate(metric) for row in final], target
    )
