"""Shares the blocks of many points among workers, and saves each as it finishes."""

import threading
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..settings.experiment import Experiment, Point
from .counts import Counts
from .devices import using_threads
from .jobs import Job
from .simulator import Simulator
from .store import MemoryStore

_TICK_SECONDS = 0.25


class Worker(NamedTuple):
    run: Callable[[int, int, int], Counts]  # (job index, first frame, frames)
    is_on_duty: Callable[[], bool] = lambda: True  # it takes a block only then


class WorkerLost(Exception):
    """A remote worker is gone; another takes its block."""


def plan(experiments: Sequence[Experiment], device: str) -> tuple[list[Job], dict[Point, Job]]:
    """The distinct jobs, and each point's. Raises for settings that cannot be built."""
    distinct: dict[tuple[object, ...], Job] = {}
    job_of = {}
    for experiment in experiments:
        for point in experiment.points:
            work = point.settings, point.stop, point.own, point.model
            if work not in distinct:
                x = f"{point.x:g}" if isinstance(point.x, float) else point.x
                label = f"{experiment.name}: {point.curve}, {experiment.swept} {x}"
                simulator = Simulator(point.settings, device, point.own, point.model)
                distinct[work] = Job(simulator, point.stop, label)
            job_of[point] = distinct[work]
    return list(distinct.values()), job_of


def local_worker(jobs: Sequence[Job]) -> Worker:
    return Worker(lambda index, first, frames: jobs[index].run(first, frames))


class Runner:
    def __init__(self, jobs: Sequence[Job], store: MemoryStore) -> None:
        self.jobs = jobs
        self.store = store
        self.should_stop = False
        self.running: set[tuple[str, int]] = set()
        self.notes: list[str] = []  # for the user
        self._has_ended = threading.Event()
        self._changed = threading.Condition()
        self._error: BaseException | None = None
        for job in jobs:
            job.catch_up(store.blocks[job.simulator.key])

    @property
    def is_over(self) -> bool:
        return self.should_stop or all(job.is_done for job in self.jobs)

    def _next_task(self) -> tuple[int, int, int] | None:
        # Every point gets a first block early, so a mistake in the last one shows soon.
        for index, job in sorted(enumerate(self.jobs), key=lambda p: p[1].counts.frames > 0):
            key = job.simulator.key
            if not job.is_done and (block := job.next_block(self.store.blocks[key], self.running)):
                self.running.add((key, block[0]))
                return index, *block
        return None

    def _take(self, worker: Worker) -> tuple[int, int, int] | None:
        while not self.is_over:
            if not worker.is_on_duty():
                self._has_ended.wait(_TICK_SECONDS)
                continue
            with self._changed:
                if task := self._next_task():
                    return task
                if not self.is_over:
                    self._changed.wait(_TICK_SECONDS)
        self._has_ended.set()
        return None

    def _finish(self, job: Job, first: int, counts: Counts, seconds: float) -> None:
        simulator = job.simulator
        about = {**simulator.identity, "seed": simulator.settings.seed, "device": simulator.device}
        self.store.add(simulator.key, about, first, counts)
        job.add_time(seconds, counts.frames)
        for other in self.jobs:
            if other.simulator.key == simulator.key:
                other.catch_up(self.store.blocks[simulator.key])

    def _work(self, worker: Worker) -> None:
        while task := self._take(worker):
            job = self.jobs[task[0]]
            started = time.monotonic()
            try:
                counts = worker.run(*task)
                with self._changed:
                    self._finish(job, task[1], counts, time.monotonic() - started)
            except WorkerLost as error:
                self.notes.append(str(error))
                return
            except BaseException as error:
                self._error = self._error or error
                self.should_stop = True
            finally:
                with self._changed:
                    self.running.discard((job.simulator.key, task[1]))
                    self._changed.notify_all()

    def run(self, workers: Sequence[Worker], on_tick: Callable[[], None] = lambda: None) -> None:
        """Work until all is done or `should_stop` is set. Raises what a worker raised."""
        threads = [threading.Thread(target=self._work, args=(w,), daemon=True) for w in workers]
        with using_threads(1):  # so that a block's rounding cannot depend on their number
            for thread in threads:
                thread.start()
            for thread in threads:
                while thread.is_alive():
                    thread.join(_TICK_SECONDS)
                    on_tick()
        if self._error is not None:
            raise self._error
