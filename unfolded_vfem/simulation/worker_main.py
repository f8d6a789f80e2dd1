"""The program of a worker process. It reads pickles on its input, and answers each with one.

The first holds the parcel that all tasks share. Each later one is a `Task`. The program ends when
its input is closed, which also happens if its parent is killed.
"""

import os
import pickle
import queue
import signal
import sys
import threading
import warnings
from typing import IO, Any, NamedTuple, Protocol

MARK = "VFEM_IS_WORKER"  # in the environment of this program


class Task(Protocol):
    def carry_out(self, parcel: Any) -> object:
        """Its result. After an exception the worker is given up, and the parent does the task."""


class Warned(NamedTuple):
    """The arguments of `warnings.warn_explicit`."""

    message: str
    category: type[Warning]
    filename: str
    lineno: int


class Answer(NamedTuple):
    result: Any = None
    warned: tuple[Warned, ...] = ()
    failure: str | None = None


def _listen(source: IO[bytes], inbox: "queue.SimpleQueue[bytes | Task]") -> None:
    try:
        while True:
            inbox.put(pickle.load(source))
    finally:
        os._exit(0)  # private: only by name; it does not wait for the block under way


def _send(outbox: IO[bytes], answer: Answer) -> None:
    outbox.write(pickle.dumps(answer))
    outbox.flush()


def _carry_out(task: Task, parcel: object) -> Answer:
    with warnings.catch_warnings(record=True) as caught:
        result = task.carry_out(parcel)
    warned = (Warned(str(x.message), x.category, x.filename, x.lineno) for x in caught)
    return Answer(result, tuple(warned))


def _serve(inbox: "queue.SimpleQueue[bytes | Task]", outbox: IO[bytes]) -> None:
    import torch  # late, so that Ctrl-C is ignored and the parent is watched meanwhile

    from ..support.memory import tune_memory

    torch.set_num_threads(1)
    parcel = None
    while True:
        message = inbox.get()
        if isinstance(message, bytes):
            parcel = pickle.loads(message)
            tune_memory()
            _send(outbox, Answer())
        else:
            _send(outbox, _carry_out(message, parcel))


def _private_input() -> IO[bytes]:
    """On Windows, loading NumPy can hang while another thread reads the standard input."""
    source = os.fdopen(os.dup(sys.stdin.fileno()), "rb")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    return source


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent lets the running blocks finish
    outbox = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a user's module may print
    inbox: queue.SimpleQueue[bytes | Task] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(_private_input(), inbox), daemon=True).start()
    try:
        _serve(inbox, outbox)
    except BaseException as error:  # the parent redoes the block, and raises it if it recurs
        _send(outbox, Answer(failure=f"{type(error).__name__}: {error}"))
    threading.Event().wait()  # for the parent, which ends this process
