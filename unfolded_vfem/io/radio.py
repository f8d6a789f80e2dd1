"""A radio's samples of 5G slots, as resource grids."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..channel.grid import PRB
from ..nr.allocations import allocations_of, overlap
from ..nr.lock import Lock, backoff_of
from ..nr.pusch import PUSCH
from ..nr.tracking import Expected, Tracker
from ..nr.waveform import Timing
from ..support.limits import MAX_SAMPLES
from ..support.messages import count_within
from .samples import Samples
from .slot_source import Batch

SEARCH = "search"
FIRST_LOOKS = 4  # slots, any of which may show where the recording's timing starts
_LARGEST = 1e18  # so that a sample's square is finite


class Sampling(NamedTuple):
    """Where the slots lie in a recording. Without `fft_size`, the file holds grids."""

    fft_size: int | None
    carrier_frequency: float
    offset: int | str  # the first slot's first sample, or SEARCH
    length: int | None


class Schedule(NamedTuple):
    """The users of one slot, whose number they have."""

    frame: int  # counted on without end
    users: tuple[PUSCH, ...]


def _check(sampling: Sampling) -> None:
    if sampling.offset != SEARCH:
        count_within(
            f"offset, unless it is {SEARCH!r},", sampling.offset, -MAX_SAMPLES, MAX_SAMPLES
        )
    if sampling.length is not None:
        count_within("length", sampling.length, 1, MAX_SAMPLES)


def missing_values(sampling: Sampling, users: Sequence[PUSCH]) -> list[str]:
    """Simulated samples may do without them, but a real radio's cannot."""
    missing = []
    if not sampling.carrier_frequency:
        missing.append("--carrier-frequency, by which a radio turns the phase of each symbol")
    if all(user.carrier_prbs is None for user in users):
        missing.append("carrier_prbs, which says where in the band the allocation lies")
    return missing


class Radio:
    """The samples of consecutive `pieces`, at `fft_size` times the subcarrier spacing."""

    def __init__(self, pieces: Sequence[Samples], sampling: Sampling) -> None:
        if any(piece.shape[0] > 1 or not piece.is_complex for piece in pieces):
            raise ValueError(
                "the samples must be complex, and of one recording; for several antennas in an "
                "array pass --axes received=NT"
            )
        if len({piece.shape[1] for piece in pieces}) > 1:
            raise ValueError("the files of one recording must have the same number of antennas")
        _check(sampling)
        self.pieces = pieces
        self.antennas = pieces[0].shape[1]
        self.sampling = sampling
        self.searches = sampling.offset == SEARCH
        self.is_double = any(piece.is_double for piece in pieces)
        self.total = sum(piece.shape[2] for piece in pieces)
        if sampling.length is not None:
            skipped = 0 if self.searches else int(sampling.offset)
            self.total = min(self.total, skipped + sampling.length)
        self.tracker = Tracker(self._finite_samples, self.total)

    @property
    def is_guessing(self) -> bool:
        """Whether a search has yet to find any DMRS."""
        return self.searches and not self.tracker.is_locked

    def begin(self, first: Sequence[Schedule]) -> None:
        """The first of these slots is the one that `offset` names."""
        if not self.searches:
            self.tracker.shift = int(self.sampling.offset) - self._place(first[0])
            return
        looks = [self._expected(schedule)[0] for schedule in first]
        self.tracker.acquire(looks)

    def timing_of(self, schedule: Schedule) -> Timing:
        on_carrier = allocations_of(schedule.users)[0].slot.users[0]
        return Timing(on_carrier, self.sampling.fft_size, self.sampling.carrier_frequency)

    def expected_start(self, schedule: Schedule) -> int:
        return self._place(schedule) + self.tracker.shift

    def locks(self, schedule: Schedule) -> list[Lock]:
        """One for each user. Those who overlap share one, since they share their FFT."""
        expected = self._expected(schedule)
        if self.searches:
            locks = self.tracker.follow(expected)
        else:
            locks = [self.tracker.in_place(each) for each in expected]
        pairs = sorted(zip(expected, locks, strict=True), key=lambda pair: pair[1].chance)
        return [
            next(lock for own, lock in pairs if overlap(user, own.slot.users[0]))
            for user in schedule.users
        ]

    def batch(self, schedule: Schedule, locks: Sequence[Lock], dtype: str, device: str) -> Batch:
        """Of one slot. Each user's elements have its own timing and carrier offset."""
        timing = self.timing_of(schedule)
        grids = {}
        for lock in dict.fromkeys(locks):
            samples = self.samples(lock.start, lock.start + timing.length, dtype)
            grids[lock] = timing.demodulate(
                torch.from_numpy(samples), backoff_of(timing), lock.carrier_offset
            )
        whole = grids[locks[0]].clone()
        for user, lock in zip(schedule.users, locks, strict=True):
            rows = slice(user.symbol_range.start, user.symbol_range.stop)
            columns = (PRB * np.array(user.allocated_prbs)[:, None] + np.arange(PRB)).ravel()
            whole[:, rows, columns] = grids[lock][:, rows, columns]
        return Batch(whole[None].to(device), None, schedule.users[0].slot, locks, self.is_guessing)

    def share_held(self, schedule: Schedule, start: int) -> float:
        """How much of the users' symbols the recording has, if their slot begins at `start`."""
        timing = self.timing_of(schedule)
        first = start + timing.starts[min(user.symbol_range[0] for user in schedule.users)]
        last = start + timing.starts[max(user.symbol_range[-1] for user in schedule.users)]
        stop = last + timing.size
        return max(0, min(stop, self.total) - max(first, 0)) / (stop - first)

    def samples(self, start: int, stop: int, dtype: str) -> np.ndarray:
        """[N, stop - start], with zeros before and after the recording."""
        shape = self.antennas, stop - start
        values = np.zeros(shape, np.result_type(dtype, np.complex64))
        begin = 0
        for piece in self.pieces:
            end = begin + piece.shape[2]
            low = max(start, begin)
            high = min(stop, end, self.total)
            if low < high:
                own = piece.read(slice(None), slice(low - begin, high - begin), dtype)
                values[:, low - start : high - start] = own[0]
            begin = end
        return values

    def _finite_samples(self, start: int, stop: int) -> np.ndarray:
        values = self.samples(start, stop, "float64")
        is_wild = ~(abs(values) < _LARGEST)
        if is_wild.any():
            place = start + is_wild.any(0).argmax()
            raise ValueError(
                f"sample {place} is NaN, infinite or huge; is the file's format right?"
            )
        return values

    def _place(self, schedule: Schedule) -> int:
        timing = self.timing_of(schedule)
        return schedule.frame * timing.frame_length + timing.first

    def _expected(self, schedule: Schedule) -> list[Expected]:
        """The widest allocation comes first."""
        slots = [each.slot for each in allocations_of(schedule.users)]
        slots.sort(key=lambda slot: -len(slot.users[0].allocated_prbs))
        timing = self.timing_of(schedule)
        place = self._place(schedule)
        return [Expected(slot, timing, place) for slot in slots]
