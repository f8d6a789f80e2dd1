"""The progress of one point.

Blocks may finish in any order, on any worker. They are added up in the order of their frames, and
the stop rule is applied at each multiple of the batch, so the result is that of one worker.
"""

import math
from collections.abc import Container, Mapping

from ..link.footprint import check_memory
from ..settings.schema import Stop
from .counts import Counts
from .simulator import Simulator

_FEWEST_FRAMES = 16  # for a variance between frames
_SLOW_FIRST_BLOCKS = 3


class Job:
    def __init__(self, simulator: Simulator, stop: Stop, label: str) -> None:
        self.simulator = simulator
        self.stop = stop
        self.label = label
        self.batch = stop.batch or simulator.default_batch()
        capped = -(-stop.max_bits // simulator.bits_a_frame)
        # A cap of whole batches lets a tighter rule continue on the same blocks.
        self.cap = stop.frames or (
            capped if capped < self.batch else -(-capped // self.batch) * self.batch
        )
        self.largest_block = min(self.batch, self.cap)  # in frames
        check_memory(simulator.link, simulator.receiver, self.largest_block, simulator.device)
        self.counts = Counts.empty(simulator.iterations)
        self.is_done = False
        self.seconds = 0.0
        self.timed_frames = 0
        self._best_pace = math.inf  # seconds for a frame

    def _stored_at(self, first: int, stored: Mapping[int, list[Counts]]) -> Counts | None:
        fitting = [block for block in stored.get(first, ()) if first + block.frames <= self.cap]
        return max(fitting, key=lambda block: block.frames, default=None)

    def catch_up(self, stored: Mapping[int, list[Counts]]) -> None:
        while not self.is_done and (block := self._stored_at(self.counts.frames, stored)):
            batches = self.counts.frames // self.batch
            self.counts = self.counts + block
            frames = self.counts.frames
            may_stop = (
                not self.stop.frames and frames // self.batch > batches and frames >= _FEWEST_FRAMES
            )
            has_enough = self.counts["frame_errors"][-1] >= self.stop.frame_errors
            self.is_done = frames == self.cap or bool(may_stop and has_enough)

    def expected_frames(self) -> float:
        if self.is_done or self.stop.frames:
            return self.counts.frames if self.is_done else self.cap
        rate = (self.counts["frame_errors"][-1] + 1) / (self.counts.frames + 1)
        return min(self.cap, max(self.stop.frame_errors / rate, self.counts.frames + 1))

    def add_time(self, seconds: float, frames: int) -> None:
        self.seconds += seconds
        self.timed_frames += frames
        self._best_pace = min(self._best_pace, seconds / frames)

    def least_seconds_left(self) -> float:
        """Of one worker. Zero until it is known: the first blocks may wait for the compiler."""
        if self.timed_frames <= _SLOW_FIRST_BLOCKS * self.batch:
            return 0.0
        return (self.expected_frames() - self.counts.frames) * self._best_pace

    def next_block(
        self, stored: Mapping[int, list[Counts]], running: Container[tuple[str, int]]
    ) -> tuple[int, int] | None:
        """(first, frames) of the next block that is likely to be needed."""
        first = self.counts.frames
        wanted = self.expected_frames()
        while first < wanted:
            block = self._stored_at(first, stored)
            end = (
                first + block.frames
                if block
                else min(self.cap, (first // self.batch + 1) * self.batch)
            )
            if block is None and (self.simulator.key, first) not in running:
                return first, end - first
            first = end
        return None

    def run(self, first: int, frames: int) -> Counts:
        # The first batch alone gives a steady mean free energy, and the others need not pay for it.
        return self.simulator.run(
            first, frames, with_energy=first < max(self.batch, _FEWEST_FRAMES)
        )
