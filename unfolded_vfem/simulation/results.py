"""Rows of results: one for each curve, point and iteration."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..settings.experiment import Experiment, Point
from . import statistics
from .counts import ROWS
from .jobs import Job
from .measures import MEASURES, Cost, Totals
from .rows import BlockRow as BlockRow  # pickled rows look for their types here
from .rows import Row as Row
from .rows import has, row_of
from .statistics import Interval


def _row(
    experiment: Experiment, point: Point, job: Job, iteration: int, *, bler: bool, cost: Cost | None
) -> Row:
    simulator = job.simulator
    sums = {name: float(job.counts[name][iteration]) for name in ROWS}
    is_last = iteration + 1 == simulator.iterations
    totals = Totals(simulator.scope, job.counts.frames, sums, is_last, shows_blocks=bler, cost=cost)
    columns = {
        "curve": point.curve,
        "ebn0_db": simulator.link.ebn0_db,
        "iteration": iteration + 1,
        "experiment": experiment.name,
        "panel": point.panel,
        "style": point.style,
        "swept": experiment.swept,
        "x": point.x,
        "key": simulator.key,
    }
    for measure in MEASURES:
        if measure.applies(simulator.scope):
            columns.update(zip(measure.columns, measure.report(totals), strict=False))
    return row_of(columns)


def rows_of(
    experiment: Experiment,
    job_of: Mapping[Point, Job],
    costs: Mapping[Job, Cost],
    *,
    bler: bool = False,
) -> list[Row]:
    """With the block error rate if `bler` asks for it, or it is the usual measure of a link."""
    bler = bler or any(point.settings.shows_blocks for point in experiment.points)
    return [
        _row(experiment, point, job, iteration, bler=bler, cost=costs.get(job))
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


def labelled_curves(rows: Sequence[Row]) -> list[tuple[str, list[Row]]]:
    """Each curve's label and rows. Labels grow as far as is needed to tell curves apart."""
    curves = []
    for (experiment, panel, name), group in grouped(rows, "experiment", "panel", "curve").items():
        namesakes = [row for row in rows if row.curve == name]
        label = name
        if len(grouped(namesakes, "panel")) > 1:
            label = f"{panel}: {label}"
        if len(grouped(namesakes, "experiment")) > 1:
            label = f"{experiment}: {label}"
        curves.append((label, group))
    return curves


def last_iteration(rows: Iterable[Row]) -> list[Row]:
    """Of one curve: each point's last row."""
    return [max(point, key=lambda row: row.iteration) for point in grouped(rows, "x").values()]


def usual_metric(rows: Sequence[Row]) -> str:
    """The rate to show unless another is asked for."""
    having = (metric for metric in ("ser", "bler") if all(has(row, metric) for row in rows))
    return next(having, "ber")


def usual_target(rows: Sequence[Row]) -> tuple[str, float]:
    metric = usual_metric(rows)
    return metric, 0.1 if metric == "bler" else 1e-3


def with_throughput(rows: Iterable[Row]) -> list[Row]:
    """Those that have one: the last iteration's, on 5G slots."""
    return [row for row in rows if has(row, "throughput")]


def megabits_a_second(row: Row) -> float:
    return row._asdict()["throughput"] / 1e6


def required_db(rows: Iterable[Row], target: float, metric: str = "ber") -> Interval | None:
    """The swept Eb/N0 or SNR at which one curve's last iteration reaches `target`."""
    final = last_iteration(rows)
    return statistics.required(
        [float(row.x) for row in final], [row.rate(metric) for row in final], target
    )
