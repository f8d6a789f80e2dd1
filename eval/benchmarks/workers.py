"""Worker processes: what a second core gains, and how many workers their parent can feed."""

import pickle
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import unfolded_vfem as vfem
from unfolded_vfem.settings.parse import parse
from unfolded_vfem.settings.resolve import resolve
from unfolded_vfem.simulation.counts import Counts
from unfolded_vfem.simulation.jobs import Job
from unfolded_vfem.simulation.pool import Block
from unfolded_vfem.simulation.runner import Worker, local_worker
from unfolded_vfem.simulation.simulator import Simulator
from unfolded_vfem.simulation.worker_process import WorkerProcess

from .measure import Race, Work
from .simulations import run_and_save

_RUN_SECONDS = 60  # of one worker
_TRIAL_FRAMES = 8192


class _AnsweredJob(Job):
    """It takes no time, which leaves that of handing out its blocks and saving their counts."""

    answer: Counts

    def run(self, first: int, frames: int) -> Counts:
        return self.answer


def _run(frames: int, threads: int) -> Work:
    """With the start of the worker processes, and the results' files."""

    def work() -> None:
        with tempfile.TemporaryDirectory() as folder:
            experiment = Path(folder, "one.yaml")
            experiment.write_text(f"frames: {frames}\ncurves: [{{label: one}}]")
            vfem.simulate_ber(experiment, out=folder, threads=threads, progress=False)

    return work


def _frames_of_a_minute(simulate: Work) -> int:
    simulate()  # compiles
    began = time.perf_counter()
    simulate()
    return _TRIAL_FRAMES * round(_RUN_SECONDS / (time.perf_counter() - began))


def races(device: str) -> Iterator[Race]:
    settings, stop = resolve(parse({"frames": _TRIAL_FRAMES}))
    simulator = Simulator(settings)

    def simulate() -> None:
        job = Job(simulator, stop, "")
        run_and_save(job, [local_worker([job])])

    frames = _frames_of_a_minute(simulate)
    one: dict[str, Work] = {"one worker": _run(frames, 1)}
    bits = frames * simulator.bits_a_frame
    yield Race("a minute of scenario I, two workers", _run(frames, 2), one, "1.85", bits)

    answered = _AnsweredJob(simulator, stop, "")
    answered.answer = simulator.run(answered.batch, answered.batch)
    process = WorkerProcess()

    def ask(index: int, first: int, frames: int) -> Counts:
        return process.ask(Block(index, first, frames, None)).result

    try:
        process.ask(pickle.dumps([answered]))
        yield Race(
            "handing out and saving its batches",
            lambda: run_and_save(Job(simulator, stop, ""), [Worker(ask)]),
            {"simulating them": simulate},
        )
    finally:
        process.end()
