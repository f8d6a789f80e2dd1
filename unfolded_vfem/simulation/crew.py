"""Carries out tasks in their order: in this process, and in workers once there prove to be many."""

import math
import pickle
import queue
import threading
import time
import warnings
from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from ..support.memory import usable_memory
from .worker_main import Answer, Task
from .worker_process import RUNTIME_BYTES, WorkerProcess

_WORTHWHILE_SECONDS = 4.0  # still to go. A process takes two or three to import torch
_TASK_BYTES = 150e6


class Crew:
    """This process always works too, so the tasks get done whatever happens to the workers.

    Args:
        parcel: what each task is carried out with.
        size: the most tasks that run at once.
    """

    def __init__(self, parcel: object, size: int) -> None:
        self._parcel = parcel
        self._size = max(1, min(size, int(usable_memory() / 2 / (RUNTIME_BYTES + _TASK_BYTES))))
        self._workers: list[WorkerProcess] = []
        self._waiting = queue.SimpleQueue[tuple[Task, Future[Answer]] | None]()
        self._least_seconds = math.inf  # of a task; the first ones wait for the compiler
        self._losses: list[str] = []

    def results(self, tasks: Iterable[Task], count: int) -> Generator[Any, None, None]:
        """Of about `count` tasks. It takes only a few of them more than it has given results."""
        threads = torch.get_num_threads()
        # NumPy's idle threads spin, and would take the workers' cores.
        limits = threadpool_limits(1, user_api="blas")
        started: deque[Future[Answer]] = deque()
        try:
            for number, task in enumerate(tasks):
                started.append(Future())
                self._waiting.put((task, started[-1]))
                while len(started) > 2 * len(self._workers):
                    yield self._result(started.popleft())
                if number and (count - number) * self._least_seconds > _WORTHWHILE_SECONDS:
                    self._hire()
            while started:
                yield self._result(started.popleft())
            for loss in self._losses[:1]:
                warnings.warn(loss, stacklevel=1)
        finally:
            self._dismiss()
            limits.restore_original_limits()
            torch.set_num_threads(threads)

    def _result(self, future: Future[Answer]) -> object:
        while not future.done():
            try:
                waiting = self._waiting.get_nowait()
            except queue.Empty:
                with suppress(TimeoutError):  # a worker that is lost puts its task back
                    future.result(timeout=0.1)
            else:
                assert waiting is not None
                self._carry_out(*waiting)
        answer = future.result()
        for warned in answer.warned:
            warnings.warn_explicit(*warned)
        return answer.result

    def _carry_out(self, task: Task, future: Future[Answer]) -> None:
        began = time.monotonic()
        future.set_result(Answer(task.carry_out(self._parcel)))
        self._least_seconds = min(self._least_seconds, time.monotonic() - began)

    def _hire(self) -> None:
        if self._workers or self._size < 2:
            return
        try:
            parcel = pickle.dumps(self._parcel)
        except Exception as error:  # pickling a user's object can raise anything
            self._losses.append(f"the run goes on without worker processes: {error}")
            self._size = 1
            return
        torch.set_num_threads(1)
        for _ in range(self._size - 1):
            self._workers.append(worker := WorkerProcess())
            threading.Thread(target=self._serve, args=(worker, parcel), daemon=True).start()

    def _serve(self, worker: WorkerProcess, parcel: bytes) -> None:
        waiting = None
        try:
            worker.ask(parcel)
            while (waiting := self._waiting.get()) is not None:
                task, future = waiting
                future.set_result(worker.ask(task))
        except Exception as error:  # it is lost, or a task cannot be pickled
            self._losses.append(str(error))
            if waiting is not None:
                self._waiting.put(waiting)

    def _dismiss(self) -> None:
        for worker in self._workers:
            self._waiting.put(None)
            worker.end()
