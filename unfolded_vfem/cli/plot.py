"""`vfem plot`."""

import argparse
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ..io.results_file import read_results
from ..simulation.results import Row, grouped, usual_metric
from ..support.messages import one_of
from ..support.numbers import number
from ..viz.plots import figure_of
from ..viz.style import save
from .summary import print_summary


def _read(paths: Sequence[Path]) -> list[Row]:
    """With several files, each row's experiment is named after its file."""
    if len(paths) == 1:
        return read_results(paths[0])
    rows = []
    for path in paths:
        for row in read_results(path):
            name = f"{path} {row.experiment}".removesuffix(" results")
            rows.append(row._replace(experiment=name))
    return rows


def _chosen(rows: list[Row], labels: Sequence[str]) -> list[Row]:
    curves = grouped(rows, "curve")
    names = [one_of("curve", label, list(curves)) for label in dict.fromkeys(labels)]
    return [row for name in names for row in curves[name]]


def _in_one_panel(rows: list[Row]) -> list[Row]:
    """So that gains compare across files. Curves of one name also get their source's."""
    sources = grouped(rows, "experiment", "panel", "curve")
    uses = Counter(curve for _, _, curve in sources)
    merged = []
    for (experiment, panel, curve), group in sources.items():
        names = (experiment, panel, curve) if uses[curve] > 1 else (curve,)
        label = ": ".join(filter(None, names))
        merged += [row._replace(experiment="", panel="", curve=label) for row in group]
    return merged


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
    rows = _read(options.results)
    if options.curves:
        rows = _chosen(rows, options.curves)
    if not rows:
        raise ValueError("there are no results to plot")
    if len(options.results) > 1:
        rows = _in_one_panel(rows)
    if options.out:
        _draw(rows, options)
    print_summary(rows, options)
