"""Time and memory of competing functions. They take turns, so background load hits all alike."""

import ctypes
import gc
import pkgutil
import re
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

Work = Callable[[], Any]


@dataclass
class Race:
    """`ours` against the fastest of `baselines`. Ratio = baseline time / our time * `scale`."""

    name: str
    ours: Work
    baselines: dict[str, Work]
    target: str = ""
    bits: int = 0  # that `ours` handles
    scale: float = 1.0


def races_of(group: str, device: str) -> Iterator[Race]:
    """`group` names a function of this folder, as "module:function"."""
    return pkgutil.resolve_name(f"{__package__}.{group}")(device)


def require_close(name: str, ours: Any, theirs: Any, tolerance: float = 2e-3) -> None:
    """Outputs must agree before they are timed. LLRs beyond 30 need only be that large."""
    if torch.as_tensor(ours).isfinite().all() and not torch.as_tensor(theirs).isfinite().all():
        print(f"{name}: its output is not finite; it is timed all the same", file=sys.stderr)
        return
    a = torch.as_tensor(ours).detach().cpu().double().clamp(-30, 30)
    b = torch.as_tensor(theirs).detach().cpu().double().clamp(-30, 30)
    if a.shape != b.shape or not (a - b).abs().max() <= tolerance:
        raise SystemExit(f"{name}: the outputs disagree, by {(a - b).abs().max():.2g}")


@contextmanager
def threads(count: int) -> Iterator[None]:
    previous = torch.get_num_threads()
    torch.set_num_threads(count)
    yield
    torch.set_num_threads(previous)


def _seconds(work: Work, device: str) -> float:
    start = time.perf_counter()
    work()
    if device != "cpu":
        torch.cuda.synchronize()
    return time.perf_counter() - start


def seconds_of_a_turn(work: Work, device: str) -> float:
    """Quick work repeats for a fifth of a second."""
    turn = [_seconds(work, device)]
    while sum(turn) < 0.2:
        turn.append(_seconds(work, device))
    return statistics.median(turn)


def median_seconds(turns: Sequence[Callable[[], float]], rounds: int) -> list[float]:
    by_round = [[turn() for turn in turns] for _ in range(rounds)]
    return [statistics.median(own) for own in zip(*by_round, strict=True)]


def _status(key: str) -> float:
    return int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def peak_megabytes(work: Work, device: str) -> float:
    """What one call adds to the peak memory: on a GPU, or on a CPU under Linux with glibc."""
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats()
        before: float = torch.cuda.memory_allocated()
        work()
        return (torch.cuda.max_memory_allocated() - before) / 1e6
    gc.collect()
    with suppress(OSError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = _status("VmRSS")
        work()
        return _status("VmHWM") - before
    work()
    return float("nan")
