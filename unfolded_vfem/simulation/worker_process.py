"""A worker process, as its parent sees it.

It is a new interpreter on every system. A fork is unsafe beside threads, as in a notebook, and
`multiprocessing`'s spawn would run the user's script again.
"""

import os
import pickle
import subprocess
import sys
from contextlib import suppress

from . import worker_main
from .runner import WorkerLost
from .worker_main import Answer, Task

_PROGRAM = f"from {worker_main.__name__} import main; main()"
RUNTIME_BYTES = 450e6  # torch and the compiler, before any frame
_THREAD_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"


def refuse_in_worker() -> None:
    """A worker imports a user's modules. If one of them simulated, each worker would start more."""
    if worker_main.MARK in os.environ:
        raise RuntimeError("a module of yours starts a simulation when it is imported")


class WorkerProcess:
    def __init__(self) -> None:
        environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, "1")
        environment[worker_main.MARK] = "1"
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
        )

    def ask(self, message: bytes | Task) -> Answer:
        """Hand it the pickled parcel or a task. If that fails, it is ended."""
        assert self._process.stdin is not None and self._process.stdout is not None
        try:
            pickle.dump(message, self._process.stdin)
            self._process.stdin.flush()
            answer: Answer = pickle.load(self._process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            answer = Answer(failure="it was killed, or has crashed")
        if answer.failure is not None:
            self.end()
            raise WorkerLost(f"the run goes on without a worker process: {answer.failure}")
        return answer

    def end(self) -> None:
        """At once, since it holds nothing that its parent cannot redo."""
        self._process.kill()
        self._process.wait()
        for pipe in self._process.stdin, self._process.stdout:
            assert pipe is not None
            with suppress(OSError):  # for what was still to be written
                pipe.close()
