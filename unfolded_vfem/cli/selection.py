"""The saved results that a command names."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ..io.results_file import read_results
from ..simulation.results import Row, grouped
from ..support.messages import one_of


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


def chosen_rows(paths: Sequence[Path], labels: Sequence[str] | None) -> list[Row]:
    """Of all curves, or of those with these labels."""
    rows = _read(paths)
    if labels:
        rows = _chosen(rows, labels)
    return _in_one_panel(rows) if len(paths) > 1 else rows
