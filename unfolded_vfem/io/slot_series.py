"""A recording in which the same users send in slot after slot."""

from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from ..nr.lock import Lock
from ..nr.presence import FALSE_ALARM
from ..nr.pusch import PUSCH
from ..support.messages import counted
from .radio import FIRST_LOOKS, Radio, Schedule, missing_values
from .slot_source import Batch

_NEARLY_ALL = 0.95  # of a slot's symbols, after a search. The rest counts as zeros


class SlotSeries:
    """The first slot has the users' own number, and the others count on from there.

    Args:
        period: the slots of one transport block.
    """

    bits: np.ndarray | None = None
    has_one_number = False

    def __init__(self, radio: Radio, users: Sequence[PUSCH], period: int) -> None:
        self.radio = radio
        self.users = users
        self.is_double = radio.is_double
        self.missing: Sequence[str] = missing_values(radio.sampling, users)
        radio.begin([self._schedule(index) for index in range(FIRST_LOOKS)])
        self.found = self._until_last_sent(period) if radio.searches else None
        self.count = self._whole_slots() if self.found is None else len(self.found)

    def time_of(self, index: int) -> tuple[int, int]:
        return divmod(self.users[0].slot + index, self.users[0].frame_slots)

    def _schedule(self, index: int) -> Schedule:
        frame, number = self.time_of(index)
        return Schedule(frame, tuple(user.in_slot(number) for user in self.users))

    def _whole_slots(self) -> int:
        radio = self.radio
        first = self._schedule(0)
        start = radio.expected_start(first)
        timing = radio.timing_of(first)
        if start + timing.length > radio.total:
            left = max(0, radio.total - start)
            raise ValueError(f"a slot has {timing.length} samples, but only {left} are left")
        if start + timing.length <= 0:
            raise ValueError(
                f"a slot has {timing.length} samples, so the first ends before the file"
            )
        # A slot is longer than the mean by less than a prefix, so at most one more fits.
        mean_length = timing.frame_length / self.users[0].frame_slots
        slots = int((radio.total - start) / mean_length) + 1
        while radio.expected_start(self._schedule(slots)) > radio.total:
            slots -= 1
        return slots

    def _followed(self) -> Iterator[list[Lock]]:
        for index in count():
            schedule = self._schedule(index)
            start = self.radio.expected_start(schedule)
            is_at_end = start > 0 and self.radio.share_held(schedule, start) < _NEARLY_ALL
            if index and is_at_end:
                return
            yield self.radio.locks(schedule)

    def _until_last_sent(self, period: int) -> list[list[Lock]]:
        """A recording seldom ends with its last slot, and the silence after that is no block."""
        found = list(self._followed())
        chances = np.array([min(lock.chance for lock in locks) for locks in found])
        is_sent = chances * len(found) < FALSE_ALARM
        sent = max(np.flatnonzero(is_sent), default=0) + 1
        return found[: sent + -sent % period]

    def read(self, slots: slice, dtype: str, device: str) -> Batch:
        """One slot at a time."""
        schedule = self._schedule(slots.start)
        locks = self.radio.locks(schedule) if self.found is None else self.found[slots.start]
        return self.radio.batch(schedule, locks, dtype, device)

    def description(self) -> str:
        slots = f"{counted(self.count, 'slot')} of {counted(self.radio.antennas, 'antenna')}"
        if self.found is None or self.radio.is_guessing:
            return slots
        return f"{slots}, found from sample {self.found[0][0].start} on"
