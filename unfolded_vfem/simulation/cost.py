"""What a receiver costs: its weights and its time. Torch's FLOP counter cannot see our kernels."""

from collections.abc import Sequence
from statistics import median

from torch import nn

from .devices import using_threads
from .jobs import Job
from .measures import Cost

_TIMED_ROUNDS = 3


def count_weights(model: nn.Module) -> int:
    """Its real parameters. One that layers share counts once."""
    return sum(each.numel() * (2 if each.is_complex() else 1) for each in model.parameters())


def measure_costs(jobs: Sequence[Job]) -> dict[Job, Cost]:
    """On each job's first batch. The jobs take turns, so that a busy moment slows them alike."""
    seconds: dict[Job, list[float]] = {job: [] for job in jobs}
    with using_threads(1):
        for _ in range(1 + _TIMED_ROUNDS):  # the first may compile kernels
            for job in jobs:
                frames = job.largest_block
                seconds[job].append(job.simulator.seconds_for(frames) / frames)
    return {
        job: Cost(count_weights(job.simulator.model), 1e3 * median(times[1:]))
        for job, times in seconds.items()
    }
