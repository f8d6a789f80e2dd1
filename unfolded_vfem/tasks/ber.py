"""Error rates, as `vfem ber` simulates them."""

import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from types import FrameType

from torch import nn

from ..io.results_file import as_read
from ..io.run_folder import write_run, write_tensorboard
from ..settings.experiment import Experiment
from ..settings.experiment_file import EFFORTS, experiment_path, read_experiment
from ..simulation.cost import measure_costs
from ..simulation.devices import checked_device
from ..simulation.distributed import Team, is_distributed
from ..simulation.pool import Pool, thread_count
from ..simulation.results import Row, rows_of
from ..simulation.rows import of_equal_length
from ..simulation.runner import Runner, Worker, plan
from ..simulation.store import MemoryStore, Store
from ..simulation.worker_process import refuse_in_worker
from ..support.messages import count_within, one_of
from ..viz.progress import Progress

PAPER = ("fig4", "fig5", "fig6", "fig7", "fig8")
Name = str | os.PathLike[str]
_Handler = Callable[[int, FrameType | None], object] | int | None


class Stopped(KeyboardInterrupt):
    """A run was told to stop by a signal. `rows` has the results so far."""

    def __init__(self, number: int, rows: list[Row]) -> None:
        super().__init__()
        self.number = number
        self.rows = rows


def _experiments(
    source: Name | Sequence[Name] | None,
    settings: dict[str, object],
    effort: str | None,
    receiver: nn.Module | None,
) -> list[Experiment]:
    listed = [source] if source is None or isinstance(source, str | os.PathLike) else source
    names = [name for item in listed for name in (PAPER if item == "paper" else [item])]
    paths = [experiment_path(name) for name in dict.fromkeys(names or [None])]
    experiments = [read_experiment(path, settings, effort, receiver) for path in paths]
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

    def stop(number: int, _: object) -> None:
        caught.append(number)
        runner.should_stop = True
        signal.signal(number, previous[number])

    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    previous: dict[int, _Handler] = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield caught
    finally:
        runner.should_stop = True
        for number, handler in previous.items():
            signal.signal(number, handler)


def _run(runner: Runner, pool: Pool, remote: list[Worker], shown: Progress) -> list[int]:
    """Returns the signals that stopped it."""

    def tick() -> None:
        pool.tick()
        shown.tick()

    with pool, _stopping_on_signals(runner) as caught, shown:
        runner.run(pool.workers() + remote, tick)
    return caught


def simulate_ber(
    experiment: Name | Sequence[Name] | nn.Module | None = None,
    *,
    receiver: nn.Module | None = None,
    out: Name | None = None,
    effort: str | None = None,
    device: str = "cpu",
    threads: int | None = None,
    processes: bool | None = None,
    progress: bool = True,
    tensorboard: bool = False,
    bler: bool = False,
    cost: bool = False,
    **settings: object,
) -> list[Row]:
    """Simulate error rates. Returns the rows that `read_results` would: named tuples, one for each
    curve, point and iteration, ready for `pandas.DataFrame` and `plot_results`.

    Args:
        experiment: a file, a shipped name such as "fig5", "paper" for Figs. 4 to 8, or a list of
            those. Without one, the settings describe a curve, and its bounds follow it.
        receiver: an object, in place of the receiver's and the code's settings; it may also be the
            first argument. It is a `TurboReceiver`, or a module `(observation, interleaver)` that
            holds one and returns the information bits' LLRs. A copy is run, in eval mode.
        out: a folder for the results, plots and counts, from which a later call goes on. Without
            it nothing is written.
        effort: "quick" or "full".
        threads: the batches that run at once; by default torch's number, as far as memory allows.
        processes: whether they run in worker processes. By default those of a long run do.
        tensorboard: also write OUT/tensorboard.
        bler: add the columns of the block error rate, as links with pilots have anyway.
        cost: add each receiver's `weights`, and its time `frame_ms` on one thread at each point.
        settings: the keys of an experiment file, which win over the file's.

    Examples:
        >>> import unfolded_vfem as vfem
        >>> rows = vfem.simulate_ber(detector="ep", ebn0_db=[4], iterations=2, frames=50, bounds=[])
        >>> [(row.iteration, row.bits) for row in rows]
        [(1, 25600), (2, 25600)]
        >>> rows[1].ber < rows[0].ber
        True
    """
    refuse_in_worker()
    if isinstance(experiment, nn.Module):
        if receiver is not None:
            raise TypeError("give the receiver once: as the first argument, or as `receiver`")
        receiver = experiment
        experiment = None
    if tensorboard and out is None:
        raise ValueError("tensorboard=True needs a folder as `out`")
    effort = effort and one_of("effort", effort, EFFORTS)
    threads = threads if threads is None else count_within("threads", threads, 1, 1024)
    experiments = _experiments(experiment, settings, effort, receiver)
    jobs, job_of = plan(experiments, checked_device(device))
    team = Team(jobs, thread_count(jobs, threads)) if is_distributed() else None
    if team and team.rank:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # it holds nothing that rank 0 cannot redo
        team.serve()
        return []
    try:
        with nullcontext(MemoryStore()) if out is None else Store(Path(out)) as store:
            runner = Runner(jobs, store)
            pool = Pool(runner, threads, processes=False if team else processes)
            remote = team.remote_workers() if team else []
            caught = _run(runner, pool, remote, Progress(runner, quiet=not progress))
            costs = measure_costs(jobs) if cost and not caught else {}
            tables = {each: rows_of(each, job_of, costs, bler=bler) for each in experiments}
            if out is not None:
                write_run(tables, Path(out))
            if out is not None and tensorboard and not caught:
                write_tensorboard(experiments, job_of, Path(out, "tensorboard"))
    finally:
        if team:
            team.dismiss()
    rows = of_equal_length(as_read(row) for table in tables.values() for row in table)
    if caught:
        raise Stopped(caught[0], rows)
    return rows
