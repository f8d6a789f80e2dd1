"""Progress: a live table on a terminal or in a notebook, and plain lines in a log."""

import sys
import time
from datetime import timedelta
from typing import TYPE_CHECKING

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from ..simulation.jobs import Job
from ..simulation.runner import Runner

if TYPE_CHECKING:
    from IPython.display import DisplayHandle

_LOG_SECONDS = 30.0


def _counts(job: Job) -> str:
    counts = job.counts
    failed = int(counts["frame_errors"][-1])
    wrong = int(counts["bit_errors"][-1])
    return f"{counts.frames} frames, {failed} frame errors, {wrong} bit errors"


def _notebook_display() -> "DisplayHandle | None":
    """A handle on a new output of the running notebook cell, or None outside a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not hasattr(shell, "kernel"):
        return None
    return sys.modules["IPython.display"].display({"text/plain": ""}, raw=True, display_id=True)


class Progress:
    def __init__(self, runner: Runner, *, quiet: bool = False) -> None:
        self.runner = runner
        self.display = None if quiet else _notebook_display()
        self.console = Console(
            stderr=True,
            quiet=quiet or self.display is not None,
            highlight=False,
            markup=False,
            emoji=False,
            force_jupyter=False,
        )
        self.live = Live(console=self.console, auto_refresh=False, transient=True)
        self.started = self.logged = time.monotonic()
        self.reported = {job for job in runner.jobs if job.is_done}
        self.noted: set[str] = set()

    def __enter__(self) -> "Progress":
        stored = sum(job.counts.frames for job in self.runner.jobs)
        if stored:
            self._say(
                f"{len(self.reported)} of {len(self.runner.jobs)} points are done; "
                f"{stored} stored frames are used"
            )
        if self.console.is_terminal and not self.console.quiet:
            self.live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.tick()
        self.live.stop()

    def _say(self, line: str) -> None:
        self.console.print(line, soft_wrap=True)

    def _time_left(self, job: Job) -> str:
        if not job.timed_frames:
            return "starting"
        work = (job.expected_frames() - job.counts.frames) * job.seconds / job.timed_frames
        seconds = work / max(1, len(self.runner.running))
        return f"{timedelta(seconds=round(min(seconds, 1e9)))} left"

    def tick(self) -> None:
        jobs = self.runner.jobs
        now = time.monotonic()
        for note in self.runner.notes.copy():
            if note not in self.noted:
                self.noted.add(note)
                self._say(note)
        for job in jobs:
            if job.is_done and job not in self.reported:
                self.reported.add(job)
                self._say(f"[{len(self.reported)}/{len(jobs)}] {job.label}: {_counts(job)}")
        keys = {key for key, _ in self.runner.running.copy()}
        active = [job for job in jobs if not job.is_done and job.simulator.key in keys]
        lines = [(job.label, _counts(job), self._time_left(job)) for job in active[:20]]
        elapsed = timedelta(seconds=round(now - self.started))
        total = f"{len(self.reported)} of {len(jobs)} points", f"{elapsed} so far"
        if self.display is not None:
            text = "\n".join("  ".join(cells) for cells in (*lines, total))
            self.display.update({"text/plain": text}, raw=True)
        elif self.live.is_started:
            table = Table.grid(padding=(0, 2))
            for cells in lines:
                table.add_row(*map(Text, cells))
            table.add_row(*total, style="bold")
            self.live.update(table, refresh=True)
        elif now - self.logged > _LOG_SECONDS:
            self.logged = now
            for job in active:
                self._say(f"{job.label}: {_counts(job)}, {self._time_left(job)}")
