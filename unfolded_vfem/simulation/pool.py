"""The workers of one machine: threads at first, and processes once the run proves to be long."""

import threading
import time
import warnings
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import cloudpickle
import torch

from ..settings.plugins import modules_of_files
from ..support.memory import usable_memory
from .counts import Counts
from .jobs import Job
from .runner import Runner, Worker, WorkerLost, local_worker
from .worker_process import RUNTIME_BYTES, WorkerProcess

_WORTHWHILE_SECONDS = 10.0  # still to go. A process takes two or three to import torch
_PATIENCE_SECONDS = 30.0  # after which a run is long, even if its end cannot be foreseen


class Block(NamedTuple):
    job: int
    first: int
    frames: int
    probe: str | None  # what the job's simulator must give there too, if it has a user's code

    def carry_out(self, parcel: Sequence[Job]) -> Counts:
        job = parcel[self.job]
        if self.probe is not None and self.probe != job.simulator.probe():
            raise RuntimeError("your modules give other results in a new process")
        return job.run(self.first, self.frames)


def _block_bytes(jobs: Sequence[Job]) -> float:
    return max(job.largest_block * job.simulator.frame_bytes() for job in jobs)


def thread_count(jobs: Sequence[Job], threads: int | None) -> int:
    """`threads`, or by default as many of torch's as fit into 1 GB."""
    if jobs[0].simulator.device != "cpu":
        return 1
    fitting = int((1e9 - RUNTIME_BYTES) // _block_bytes(jobs))
    return threads or max(1, min(torch.get_num_threads(), fitting))


class Pool:
    """Each process that is ready relieves a thread. The first thread always works, so the run ends
    whatever happens to the processes.

    Args:
        size: the blocks that run at once; by default one for each of torch's threads.
        processes: start them at once, or never. By default the run's length decides.
    """

    def __init__(self, runner: Runner, size: int | None, *, processes: bool | None) -> None:
        self._runner = runner
        self._jobs = runner.jobs
        self._threads = thread_count(self._jobs, size)
        self._is_size_given = size is not None
        self._size = size or torch.get_num_threads()
        if processes is False or self._jobs[0].simulator.device != "cpu":
            self._size = self._threads
        self._is_eager = processes is True
        self._may_start = processes is not False and self._size > 1
        self._began = time.monotonic()
        self._started: list[WorkerProcess] = []
        self._ready: dict[int, WorkerProcess] = {}  # by seat
        self._probes: dict[int, str] = {}  # by job
        self._probed: dict[int, set[int]] = defaultdict(set)  # each seat's jobs
        self._shown_warnings: dict[str | tuple[str, type[Warning], int], int] = {}

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._started:
            process.end()

    def workers(self) -> list[Worker]:
        run = local_worker(self._jobs).run
        workers = [Worker(run, partial(self._has_no_relief, i)) for i in range(self._threads)]
        for seat in range(self._size - 1 if self._may_start else 0):
            workers.append(Worker(partial(self._ask, seat), partial(self._is_ready, seat)))
        return workers

    def tick(self) -> None:
        """Start the processes if it is time to."""
        if self._may_start and not self._runner.is_over and (self._is_eager or self._is_long()):
            self._may_start = False
            try:
                self._start()
            except Exception as error:  # pickling a user's object can raise anything
                self._runner.notes.append(f"the run goes on without worker processes: {error}")

    def _has_no_relief(self, thread: int) -> bool:
        return thread + len(self._ready) < self._size

    def _is_ready(self, seat: int) -> bool:
        return seat in self._ready

    def _is_long(self) -> bool:
        if time.monotonic() - self._began > _PATIENCE_SECONDS:
            return True
        work = sum(job.least_seconds_left() for job in self._jobs)
        return work / self._threads > _WORTHWHILE_SECONDS

    def _start(self) -> None:
        for index, job in enumerate(self._jobs):
            if job.simulator.has_users_code and not job.is_done:
                self._probes[index] = job.simulator.probe()
        parcel = _pickled(list(self._jobs))
        count = self._size
        if not self._is_size_given:
            each = RUNTIME_BYTES + _block_bytes(self._jobs) + 2 * len(parcel)
            count = min(count, int(usable_memory() / 2 / each))
        for seat in range(count - 1):
            self._started.append(WorkerProcess())
            threading.Thread(target=self._prepare, args=(seat, parcel), daemon=True).start()

    def _prepare(self, seat: int, parcel: bytes) -> None:
        try:
            self._started[seat].ask(parcel)
        except WorkerLost as error:
            self._runner.notes.append(str(error))
        else:
            self._ready[seat] = self._started[seat]

    def _ask(self, seat: int, index: int, first: int, frames: int) -> Counts:
        probe = None if index in self._probed[seat] else self._probes.get(index)
        self._probed[seat].add(index)
        try:
            answer = self._ready[seat].ask(Block(index, first, frames, probe))
        except WorkerLost:
            del self._ready[seat]
            raise
        for warned in answer.warned:
            warnings.warn_explicit(*warned, registry=self._shown_warnings)
        return answer.result


def _pickled(jobs: list[Job]) -> bytes:
    """With the code of the classes that a new process cannot import, such as a notebook's."""
    for module in modules_of_files():
        cloudpickle.register_pickle_by_value(module)
    return cloudpickle.dumps(jobs)
