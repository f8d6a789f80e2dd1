"""`vfem ber`."""

import argparse
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..files import shipped
from ..io.results_file import set_aside, write_results
from ..settings.experiment import Experiment, Point
from ..settings.experiment_file import read_experiment
from ..settings.schema import FIELDS
from ..settings.text import read_text
from ..simulation.distributed import Team, is_distributed
from ..simulation.jobs import Job
from ..simulation.results import Row, grouped, rows_of
from ..simulation.runner import Runner, Worker, local_worker, plan, worker_count
from ..simulation.store import Store
from .common import checked_device, experiment_path
from .flags import given_settings
from .memory import tune_memory
from .progress import Progress
from .summary import print_summary

PAPER = ("fig4", "fig5", "fig6", "fig7", "fig8")


def _experiments(options: argparse.Namespace) -> list[Experiment]:
    flags, names = given_settings(options), options.experiments
    if options.sweep:
        flags["sweep"] = {
            key: values[0] if len(values) == 1 else values for key, *values in options.sweep
        }
    tunes_only = all(
        key in FIELDS and FIELDS[key].metadata["group"] in ("run", "stop") for key in flags
    )
    paths = [
        experiment_path(name) for name in dict.fromkeys(names or (PAPER if tunes_only else [None]))
    ]
    experiments = [read_experiment(path, flags, options.effort) for path in paths]
    stems = [experiment.name for experiment in experiments]
    if len(set(stems)) < len(stems) or ("results" in stems and len(stems) > 1):
        raise ValueError(
            "experiments that run together need different file names, other than 'results'"
        )
    return experiments


@contextmanager
def _stopping_on_signals(runner: Runner) -> Iterator[list[int]]:
    """The first Ctrl-C or SIGTERM lets the running blocks finish; a second does not."""
    caught: list[int] = []

    def stop(number: int, _: Any) -> None:
        caught.append(number)
        runner.should_stop = True
        signal.signal(number, signal.SIG_DFL)

    previous = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield caught
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _write(experiments: Sequence[Experiment], job_of: dict[Point, Job], folder: Path) -> list[Row]:
    from ..viz.plots import figure_of
    from ..viz.style import save

    tables = {experiment.name: rows_of(experiment, job_of) for experiment in experiments}
    tables["results"] = [row for rows in tables.values() for row in rows]
    for name, rows in tables.items():
        if rows:
            if kept := set_aside(folder / f"{name}.csv", {row.key for row in rows}):
                print(f"{name}.csv held other results, and is now {kept.name}", file=sys.stderr)
            write_results(folder / f"{name}.csv", rows)
    for experiment in experiments:
        if rows := tables[experiment.name]:
            figure = figure_of(grouped(rows, "panel"), experiment.title)
            for suffix in ("png", "pdf"):
                save(figure, folder / f"{experiment.name}.{suffix}")
    return tables["results"]


def _write_tensorboard(
    experiments: Sequence[Experiment], job_of: dict[Point, Job], folder: Path
) -> None:
    from ..simulation.diagnostics import trace
    from ..viz.tensorboard import run_name, write_trace

    for experiment in experiments:
        for point in (point for point in experiment.points if point.style != "bound"):
            job = job_of[point]
            simulator = job.simulator
            frames = simulator.link.draw(0, min(job.batch, job.cap), simulator.device)
            parts = experiment.name, f"{experiment.swept}={point.x}", f"{point.panel} {point.curve}"
            shown = parts[len(experiments) == 1 :]
            write_trace(
                folder.joinpath(*map(run_name, shown)),
                simulator.receiver,
                trace(simulator.receiver, frames),
            )


def _lead(
    options: argparse.Namespace,
    experiments: list[Experiment],
    jobs: list[Job],
    job_of: dict[Point, Job],
    workers: list[Worker],
) -> int:
    with Store(options.out) as store:
        runner = Runner(jobs, store)
        with _stopping_on_signals(runner) as caught, Progress(runner, len(workers)) as progress:
            runner.run(workers, progress.tick)
        rows = _write(experiments, job_of, options.out)
        if options.tensorboard and not caught:
            _write_tensorboard(experiments, job_of, options.out / "tensorboard")
    print_summary(rows, options)
    if caught:
        print(
            f"Stopped. The counts so far are in {options.out}; the same command goes on.",
            file=sys.stderr,
        )
        return 128 + caught[0]
    print(f"Results and plots are in {options.out}")
    return 0


def run(options: argparse.Namespace) -> int:
    if options.print:
        texts = [read_text(path) for name in options.experiments if (path := experiment_path(name))]
        print("---\n".join(texts) or "\n".join(shipped("eval", ".yaml")) + "\n", end="")
        return 0
    tune_memory()
    experiments = _experiments(options)
    jobs, job_of = plan(experiments, checked_device(options.device))
    workers = [local_worker(jobs)] * worker_count(jobs, options.threads)
    if not is_distributed():
        return _lead(options, experiments, jobs, job_of, workers)
    team = Team(jobs, len(workers))
    if team.rank:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # it holds nothing that rank 0 cannot redo
        team.serve()
        return 0
    try:
        return _lead(options, experiments, jobs, job_of, workers + team.remote_workers())
    finally:
        team.dismiss()
