"""The table of results that `ber` and `plot` print."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial

from rich import box
from rich.console import Console
from rich.table import Table

from ..simulation.measures import RATES
from ..simulation.required import NOISE_NAMES
from ..simulation.results import (
    Row,
    grouped,
    last_iteration,
    megabits_a_second,
    required_db,
    usual_target,
)
from ..simulation.rows import has
from ..simulation.statistics import Interval, gain

_MORE_TABLES: dict[str, tuple[str, Callable[[Row], str]]] = {  # by the column that they need
    "throughput": ("Mbit/s", lambda row: f"{megabits_a_second(row):.4g}"),
    "information": ("bits an LLR", lambda row: f"{row.rate('information').value:.3f}"),
    "frame_ms": ("ms a frame", lambda row: f"{row._asdict()['frame_ms']:.3g}"),
}


def _rate(row: Row, metric: str) -> str:
    """No error is said as such: its upper bound may lie above the last point's estimate."""
    value = row.rate(metric).value
    return f"{value:.2e}" if value else f"0 in {row.trials(metric):,}"


def _decibels(interval: Interval | None, *, signed: bool = False) -> str:
    return "-" if interval is None else interval.as_text(signed=signed)


def _target(rows: Sequence[Row], options: argparse.Namespace) -> tuple[str, float]:
    """The rate that the summary is about, and its target."""
    for metric in RATES:
        if target := getattr(options, f"target_{metric}"):
            return metric, target
    return usual_target(rows)


def _points_table(rows: Sequence[Row], title: str, cell: Callable[[Row], str]) -> Table:
    places = list(grouped(rows, "x"))
    heads = [x if isinstance(x, str) else f"{x:g}" for x in places]
    corner = f"{title} at {rows[0].swept}"
    table = Table(corner, *heads, box=box.SIMPLE_HEAD, pad_edge=False)
    for column in table.columns:
        column.overflow = "fold"
    for name, curve in grouped(rows, "curve").items():
        final = {row.x: cell(row) for row in last_iteration(curve)}
        table.add_row(name, *[final.get(x, "") for x in places])
    return table


def _gains_table(rows: Sequence[Row], metric: str, target: float) -> Table | None:
    """None unless a curve over Eb/N0 or SNR reaches the target."""
    noise = NOISE_NAMES.get(rows[0].swept)
    if noise is None:
        return None
    curves = grouped(rows, "curve")
    needed = {name: required_db(curve, target, metric) for name, curve in curves.items()}
    if not any(needed.values()):
        return None
    heads = "", f"{noise} for {metric.upper()} {target:g} (dB)", "gain of the first curve (dB)"
    table = Table(*heads, box=box.SIMPLE_HEAD, pad_edge=False)
    first = next(iter(needed.values()))
    for name, own in needed.items():
        lead = gain(own, first) if own and first and own is not first else None
        table.add_row(name, _decibels(own), _decibels(lead, signed=True))
    return table


def print_summary(rows: Sequence[Row], options: argparse.Namespace) -> None:
    """Each curve's last iteration, the Eb/N0 or SNR it needs, and the first curve's gain."""
    metric, target = _target(rows, options)
    console = Console(highlight=False, markup=False, emoji=False)
    if not console.is_terminal:
        console.width = 1000
    for (experiment, panel, _), group in grouped(rows, "experiment", "panel", "swept").items():
        rates = _points_table(group, metric.upper(), partial(_rate, metric=metric))
        gains = _gains_table(group, metric, target)
        console.print(" ".join(filter(None, (experiment, panel))), style="bold", end="")
        console.print(rates)
        for column, (title, cell) in _MORE_TABLES.items():
            if measured := [row for row in group if has(row, column)]:
                console.print(_points_table(measured, title, cell))
        if gains is not None:
            console.print(gains)
