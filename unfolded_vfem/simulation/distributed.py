"""Work sharing over torch.distributed.

Rank 0 keeps the counts and hands out blocks, one at a time to each thread of each other rank. So
only rank 0 needs the output folder, and a slow or dead rank holds nobody up.
"""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta
from functools import partial

import torch
import torch.distributed as dist

from .counts import Counts
from .devices import using_threads
from .jobs import Job
from .runner import Worker, WorkerLost

_NO_MORE = -1


def is_distributed() -> bool:
    return int(os.environ.get("WORLD_SIZE", "1")) > 1


class Team:
    """The processes that torchrun started. Counts are small, so they go by Gloo even from GPUs."""

    def __init__(self, jobs: Sequence[Job], threads: int) -> None:
        dist.init_process_group("gloo", timeout=timedelta(days=7))
        self.jobs = jobs
        self.threads = threads
        self.rank = dist.get_rank()
        summary = hash(tuple(int(job.simulator.key[1:], 16) + job.batch for job in jobs))
        told = [torch.zeros(2, dtype=torch.int64) for _ in range(dist.get_world_size())]
        dist.all_gather(told, torch.tensor([summary, threads]))
        if any(other[0] != summary for other in told):
            raise ValueError("the processes were given different experiments, weights or devices")
        self.slots = [
            (rank, tag) for rank in range(1, len(told)) for tag in range(int(told[rank][1]))
        ]

    def _ask(self, rank: int, tag: int, index: int, first: int, frames: int) -> Counts:
        table = torch.from_numpy(Counts.empty(self.jobs[index].simulator.iterations).table)
        try:
            dist.send(torch.tensor([index, first, frames]), rank, tag=tag)
            dist.recv(table, rank, tag=tag)
        except RuntimeError:
            raise WorkerLost(f"rank {rank} is gone; the others take its work") from None
        return Counts(frames, table.numpy())

    def remote_workers(self) -> list[Worker]:
        return [Worker(partial(self._ask, rank, tag)) for rank, tag in self.slots]

    def dismiss(self) -> None:
        for rank, tag in self.slots:
            with suppress(RuntimeError):  # it may be dead
                dist.send(torch.tensor([_NO_MORE, 0, 0]), rank, tag=tag)
        dist.destroy_process_group()

    def _serve(self, tag: int) -> None:
        task = torch.zeros(3, dtype=torch.int64)
        while True:
            try:
                dist.recv(task, 0, tag=tag)
            except RuntimeError:
                raise OSError("rank 0 is gone; the same command goes on from its counts") from None
            index, first, frames = task.tolist()
            if index == _NO_MORE:
                return
            try:
                counts = self.jobs[index].run(first, frames)
            except BaseException:
                dist.destroy_process_group()  # or rank 0 would wait for this block for ever
                raise
            with suppress(RuntimeError):  # the next receive reports it
                dist.send(torch.from_numpy(counts.table), 0, tag=tag)

    def serve(self) -> None:
        """Work for rank 0 until it is done."""
        with using_threads(1), ThreadPoolExecutor(self.threads) as pool:
            list(pool.map(self._serve, range(self.threads)))
        dist.destroy_process_group()
