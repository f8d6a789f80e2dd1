"""`vfem plot`."""

import argparse
from contextlib import suppress

from ..io.results_file import read_results
from ..settings.values import number
from ..simulation.results import grouped
from ..support.messages import one_of
from ..viz.plots import figure_of
from ..viz.style import save
from .summary import print_summary


def run(options: argparse.Namespace) -> None:
    rows = []
    is_overlay = len(options.results) > 1
    for path in options.results:
        own = read_results(path)
        rows += (
            [
                row._replace(experiment=f"{path} {row.experiment}".removesuffix(" results"))
                for row in own
            ]
            if is_overlay
            else own
        )
    if options.curves:
        labels = [one_of("curve", label, list(grouped(rows, "curve"))) for label in options.curves]
        rows = sorted(
            (row for row in rows if row.curve in labels), key=lambda row: labels.index(row.curve)
        )
    if not rows:
        raise ValueError("there are no results to plot")
    if is_overlay:  # one panel, in which the gains compare across the files
        sources = grouped(rows, "experiment", "panel", "curve")
        shared = {
            name
            for name, group in grouped(rows, "curve").items()
            if len(grouped(group, "experiment", "panel")) > 1
        }
        rows = [
            row._replace(
                experiment="",
                panel="",
                curve=": ".join(filter(None, key)) if key[2] in shared else key[2],
            )
            for key, group in sources.items()
            for row in group
        ]
    if options.out:
        at = options.at
        with suppress(ValueError):
            at = number(at)
        groups = grouped(rows, "experiment", "panel")
        several = len(grouped(rows, "experiment")) > 1
        panels = {" ".join(key if several else key[1:]): group for key, group in groups.items()}
        save(figure_of(panels, options.title, options.kind, at), options.out, options.overwrite)
    print_summary(rows, options)
