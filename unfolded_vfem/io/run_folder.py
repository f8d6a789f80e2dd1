"""The results, plots and TensorBoard runs in a simulation's folder."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..settings.experiment import Experiment, Point
from ..simulation.jobs import Job
from ..simulation.results import Row, grouped, usual_metric, with_throughput
from ..simulation.rows import has
from .results_file import set_aside, write_results


def write_run(tables: Mapping[Experiment, list[Row]], folder: Path) -> None:
    from ..viz.plots import figure_of  # matplotlib takes a second to import
    from ..viz.style import save

    files = {experiment.name: rows for experiment, rows in tables.items()}
    files["results"] = [row for rows in tables.values() for row in rows]
    for name, rows in files.items():
        if rows:
            if kept := set_aside(folder / f"{name}.csv", {row.key for row in rows}):
                print(f"{name}.csv held other results, and is now {kept.name}", file=sys.stderr)
            write_results(folder / f"{name}.csv", rows)
    for experiment, rows in tables.items():
        kinds = {experiment.name: usual_metric(rows)} if rows else {}
        if with_throughput(rows):
            kinds[f"{experiment.name}-throughput"] = "throughput"
        if rows and all(has(row, "information") for row in rows):
            kinds[f"{experiment.name}-information"] = "information"
        for name, kind in kinds.items():
            figure = figure_of(grouped(rows, "panel"), experiment.title, kind)
            for suffix in ("png", "pdf"):
                save(figure, folder / f"{name}.{suffix}")


def write_tensorboard(
    experiments: Sequence[Experiment], job_of: dict[Point, Job], folder: Path
) -> None:
    from ..simulation.diagnostics import trace
    from ..viz.tensorboard import run_name, write_trace

    for experiment in experiments:
        for point in (point for point in experiment.points if point.style != "bound"):
            job = job_of[point]
            simulator = job.simulator
            frames = simulator.link.frames_at(0, job.largest_block, simulator.device)
            parts = experiment.name, f"{experiment.swept}={point.x}", f"{point.panel} {point.curve}"
            shown = parts[len(experiments) == 1 :]
            found = trace(simulator.model, frames, simulator.link.transmitter.versions[0])
            write_trace(folder.joinpath(*map(run_name, shown)), simulator.receiver, found)
