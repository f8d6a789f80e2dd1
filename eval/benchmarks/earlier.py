"""Times our own rows with the package as it was at an earlier commit, in a second process."""

import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import torch

from .measure import Race, peak_megabytes, races_of, seconds_of_a_turn

_PACKAGE = "unfolded_vfem"
_Result = TypeVar("_Result")


class EarlierCommitError(Exception):
    """The earlier commit failed in a group, most often because it lacks what the group uses."""


class _There:
    """What the second process is working on."""

    races: Iterator[Race]
    race: Race


def _begin(group: str, device: str) -> None:
    torch.set_num_threads(1)
    _There.races = races_of(group, device)


def _next_race(device: str) -> float:
    _There.race = next(_There.races)
    _There.race.ours()  # compiles
    return peak_megabytes(_There.race.ours, device)


def _turn(device: str) -> float:
    return seconds_of_a_turn(_There.race.ours, device)


class Earlier:
    """It goes through the same races as the caller, and never works while the caller does."""

    def __init__(self, process: ProcessPoolExecutor, device: str) -> None:
        self.process = process
        self.device = device

    def begin(self, group: str) -> None:
        self._ask(_begin, group)

    def next_race(self) -> float:
        """Returns its peak memory."""
        return self._ask(_next_race)

    def turn(self) -> float:
        return self._ask(_turn)

    def _ask(self, function: Callable[..., _Result], *arguments: str) -> _Result:
        try:
            return self.process.submit(function, *arguments, self.device).result()
        except Exception as error:  # not the SystemExit of a wrong result, which ends the run
            raise EarlierCommitError(f"{type(error).__name__}: {error}") from error


def _unpack(commit: str, folder: str) -> None:
    command = ["git", "archive", "--end-of-options", commit]
    archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        sys.exit(f"error: --beside needs a commit of this clone; {archive.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def _place_of_package() -> str | None:
    return __import__(_PACKAGE).__file__


@contextmanager
def package_at(commit: str, device: str) -> Iterator[Earlier]:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context) as process:
        _unpack(commit, folder)
        sys.path.insert(0, folder)  # which a spawned process inherits
        place = process.submit(_place_of_package).result()
        sys.path.remove(folder)
        if not Path(place or "").is_relative_to(folder):
            sys.exit(f"error: the second process has imported {place}, not the commit's package")
        yield Earlier(process, device)
