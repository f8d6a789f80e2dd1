"""The program of a worker process. It reads pickles on its input, and answers each with one.

The first holds the jobs. Each later one is a `Task`. The program ends when its input is closed,
which also happens if its parent is killed.
"""

import os
import pickle
import queue
import signal
import sys
import threading
import warnings
from typing import IO, TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from .counts import Counts
    from .jobs import Job

MARK = "VFEM_IS_WORKER"  # in the environment of this program


class Task(NamedTuple):
    job: int
    first: int
    frames: int
    probe: str | None  # what the job's simulator must give here too, if it has a user's code


class Warned(NamedTuple):
    """The arguments of `warnings.warn_explicit`."""

    message: str
    category: type[Warning]
    filename: str
    lineno: int


class Answer(NamedTuple):
    counts: "Counts | None" = None
    warned: tuple[Warned, ...] = ()
    failure: str | None = None


def _listen(inbox: "queue.SimpleQueue[bytes | Task]") -> None:
    try:
        while True:
            inbox.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)  # private: only by name; it does not wait for the block under way


def _send(outbox: IO[bytes], answer: Answer) -> None:
    outbox.write(pickle.dumps(answer))
    outbox.flush()


def _carry_out(task: Task, job: "Job") -> Answer:
    if task.probe is not None and task.probe != job.simulator.probe():
        return Answer(failure="your modules give other results in a new process")
    with warnings.catch_warnings(record=True) as caught:
        counts = job.run(task.first, task.frames)
    warned = (Warned(str(x.message), x.category, x.filename, x.lineno) for x in caught)
    return Answer(counts, tuple(warned))


def _serve(inbox: "queue.SimpleQueue[bytes | Task]", outbox: IO[bytes]) -> None:
    import torch  # late, so that Ctrl-C is ignored and the parent is watched meanwhile

    from ..support.memory import tune_memory

    torch.set_num_threads(1)
    jobs: list[Job] = []
    while True:
        message = inbox.get()
        if isinstance(message, Task):
            _send(outbox, _carry_out(message, jobs[message.job]))
        else:
            jobs = pickle.loads(message)
            tune_memory()
            _send(outbox, Answer())


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent lets the running blocks finish
    outbox = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a user's module may print
    inbox: queue.SimpleQueue[bytes | Task] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(inbox,), daemon=True).start()
    try:
        _serve(inbox, outbox)
    except BaseException as error:  # the parent redoes the block, and raises it if it recurs
        _send(outbox, Answer(failure=f"{type(error).__name__}: {error}"))
    threading.Event().wait()  # for the parent, which ends this process
