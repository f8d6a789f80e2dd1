"""`vfem plot`."""

import argparse
from contextlib import suppress

from ..simulation.results import Row, grouped, usual_metric
from ..support.numbers import number
from ..viz.plots import figure_of
from ..viz.style import save
from .selection import chosen_rows
from .summary import print_summary


def _draw(rows: list[Row], options: argparse.Namespace) -> None:
    at = options.at
    with suppress(ValueError):
        at = number(at)
    has_several = len(grouped(rows, "experiment")) > 1
    panels = {}
    for (experiment, panel), group in grouped(rows, "experiment", "panel").items():
        panels[f"{experiment} {panel}" if has_several else panel] = group
    kind = options.kind or ("ser" if usual_metric(rows) == "ser" else "ber")
    save(figure_of(panels, options.title, kind, at), options.out, options.overwrite)


def run(options: argparse.Namespace) -> None:
    rows = chosen_rows(options.results, options.curves)
    if not rows:
        raise ValueError("there are no results to plot")
    if options.out:
        _draw(rows, options)
    print_summary(rows, options)
