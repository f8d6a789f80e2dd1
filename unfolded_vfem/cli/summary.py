"""The table of results that `ber` and `plot` print."""

import argparse
from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from ..simulation.results import Row, grouped, last_iteration, required_ebn0
from ..simulation.statistics import Interval, gain


def _rate(row: Row, metric: str) -> str:
    """No error is said as such: its upper bound may lie above the last point's estimate."""
    value = row.rate(metric).value
    return f"{value:.2e}" if value else f"0 in {row.trials(metric):,}"


def _decibels(interval: Interval | None, sign: str = "") -> str:
    return "-" if interval is None else "{:{s}.2f} [{:{s}.2f}, {:{s}.2f}]".format(*interval, s=sign)


def print_summary(rows: Sequence[Row], options: argparse.Namespace) -> None:
    """Each curve's last iteration, the Eb/N0 it needs, and the first curve's gain over it."""
    asked = [(name, getattr(options, f"target_{name}")) for name in ("ber", "fer", "bler")]
    usual = ("bler", 0.1) if all(hasattr(row, "bler") for row in rows) else ("ber", 1e-3)
    metric, target = next((pair for pair in asked if pair[1]), usual)
    console = Console(highlight=False, markup=False, emoji=False)
    if not console.is_terminal:
        console.width = 1000
    for (experiment, panel), group in grouped(rows, "experiment", "panel").items():
        places = list(grouped(group, "x"))
        curves = grouped(group, "curve")
        heads = [x if isinstance(x, str) else f"{x:g}" for x in places]
        table = Table(
            f"{metric.upper()} at {group[0].swept}", *heads, box=box.SIMPLE_HEAD, pad_edge=False
        )
        needs = Table(
            "",
            f"Eb/N0 for {metric.upper()} {target:g} (dB)",
            "gain of the first curve (dB)",
            box=box.SIMPLE_HEAD,
            pad_edge=False,
        )
        for column in table.columns:
            column.overflow = "fold"
        needed = {name: required_ebn0(curve, target, metric) for name, curve in curves.items()}
        first = next(iter(needed.values()))
        for name, curve in curves.items():
            final = {row.x: _rate(row, metric) for row in last_iteration(curve)}
            own = needed[name]
            table.add_row(name, *[final.get(x, "") for x in places])
            lead = gain(own, first) if own and first and own is not first else None
            needs.add_row(name, _decibels(own), _decibels(lead, "+"))
        console.print(" ".join(filter(None, (experiment, panel))), style="bold", end="")
        console.print(table)
        if group[0].swept == "ebn0_db" and any(needed.values()):
            console.print(needs)
