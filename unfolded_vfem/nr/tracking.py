"""Finds the slots of a recording by their DMRS, and follows their timing."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import signal

from . import dmrs
from .lock import Lock, lock_on
from .scan import scan
from .slot import Slot
from .waveform import Timing

_FALSE_LOCK = 3e-4  # for each search
_CELL = 0.03  # of a symbol: starts that lie so far apart are separate chances of a false lock
_GUESSES = 6
_EVEN = 0.25  # of the mean score, which each DMRS symbol must have after a jump


class Expected(NamedTuple):
    """An allocation in one slot."""

    slot: Slot
    timing: Timing
    place: int  # the slot's first sample on a perfect clock, from any fixed origin


class Found(NamedTuple):
    lock: Lock
    is_sure: bool


class Tracker:
    """Of a recording of `total` samples. `read(start, stop)` gives [N, T], with zeros outside it.

    Attributes:
        shift: from an expected place to the recording's sample.
        is_locked: whether any DMRS has clearly been found. Until then, `shift` is a guess.
    """

    def __init__(self, read: Callable[[int, int], np.ndarray], total: int) -> None:
        self.read = read
        self.total = total
        self.shift = 0
        self.is_locked = False
        self.last_end: int | None = None  # of the last slot that was found

    def acquire(self, first: Sequence[Expected]) -> None:
        """Sets `shift` by the earliest sign of these. Any of them may be silent, also the first."""
        origin, timing = first[0].place, first[0].timing
        guess = None
        for begin in range(-timing.length, self.total, timing.frame_length):
            for expected in first:
                low = begin + expected.place - origin
                found = self._search(expected, low, low + timing.frame_length)
                if found is not None and found.is_sure:
                    self.shift = found.lock.start - expected.place
                    self.is_locked = True
                    return
                if found is not None and expected.place == origin:
                    guess = min(guess or found.lock, found.lock, key=lambda lock: lock.chance)
        self.shift = (0 if guess is None else guess.start) - origin

    def follow(self, allocations: Sequence[Expected]) -> list[Lock]:
        """Those of one slot. Each is looked for near its place, and if none is there, further."""
        found = [self._nearby(expected) for expected in allocations]
        if not any(found) and (jump := self._after_a_jump(allocations[0])):
            self.shift = jump.start - allocations[0].place
            found = [jump, *map(self._nearby, allocations[1:])]
        if sure := [lock for lock in found if lock is not None]:
            start = min(sure, key=lambda lock: lock.chance).start
            self.shift = start - allocations[0].place
            self.last_end = start + allocations[0].timing.length
            self.is_locked = True
        pairs = zip(found, allocations, strict=True)
        return [lock or self.in_place(expected) for lock, expected in pairs]

    def in_place(self, expected: Expected) -> Lock:
        """With the timing as it stands."""
        start = expected.place + self.shift
        return self._lock(expected, start)._replace(start=start)

    def _nearby(self, expected: Expected) -> Lock | None:
        start = expected.place + self.shift
        reach = expected.timing.size
        found = self._search(expected, start - reach, start + reach, guesses=1)
        return found.lock if found is not None and found.is_sure else None

    def _after_a_jump(self, expected: Expected) -> Lock | None:
        """A radio drops samples, its clock drifts between grants, and files get joined."""
        for low, high in self._spans_of_a_jump(expected):
            found = self._search(expected, low, high, guesses=1, is_whole=True)
            if found is not None and found.is_sure:
                return found.lock
        return None

    def _spans_of_a_jump(self, expected: Expected) -> list[tuple[int, int]]:
        """None reaches back over the last slot, or to the same DMRS in the next frame."""
        start = expected.place + self.shift
        timing = expected.timing
        if not self.is_locked:  # the first grants were silent, or came before the recording
            return [(-timing.length, 2 * timing.frame_length)]
        is_ambiguous = _is_alike_in_all_slots(expected.slot)
        reach = (timing.length if is_ambiguous else timing.frame_length) // 2
        earliest = start - reach if self.last_end is None else self.last_end - timing.size
        spans = [(max(start - reach, earliest), start + reach)]
        if earliest < start - reach and (start >= self.total or not is_ambiguous):
            spans.append((earliest, min(earliest + 3 * timing.length, start - reach)))
        return spans

    def _search(
        self,
        expected: Expected,
        low: int,
        high: int,
        *,
        guesses: int = _GUESSES,
        is_whole: bool = False,
    ) -> Found | None:
        """The first slot that surely starts in this span, or else the likeliest.

        Args:
            is_whole: all its DMRS symbols must be there. Other slots may share one of them.
        """
        timing = expected.timing
        high = min(high, self.total)
        if high <= max(low, -timing.length):
            return None
        # Starts beyond the span count too, or a slot there would pass for its own partial match.
        margin = timing.length - timing.size if high - low > 2 * timing.size else 0
        samples = self.read(low - margin, high + margin + timing.length)
        step, by_symbol = scan(expected.slot, timing, samples)
        scores = by_symbol.mean(0)
        if is_whole:
            scores = scores * (by_symbol.min(0) > _EVEN * scores)
        peaks = _likely_peaks(scores, timing, step, range(margin, margin + high - low), guesses)
        cells = 1 + (high - low) / (_CELL * timing.size)
        locks = []
        for peak in peaks:
            locks.append(self._lock(expected, low - margin + peak))
            if locks[-1].chance * cells < _FALSE_LOCK:
                return Found(locks[-1], is_sure=True)
        return Found(min(locks, key=lambda lock: lock.chance), is_sure=False) if locks else None

    def _lock(self, expected: Expected, start: int) -> Lock:
        samples = self.read(start, start + expected.timing.length)
        return lock_on(expected.slot, expected.timing, samples, start)


def _likely_peaks(
    scores: np.ndarray, timing: Timing, step: int, span: range, guesses: int
) -> list[int]:
    """In samples. First come the clear ones in their order, and then the highest."""

    def peaks_in_span(distance: int) -> np.ndarray:
        peaks, _ = signal.find_peaks(scores, distance=max(1, distance // step))
        return peaks[(peaks * step >= span.start) & (peaks * step < span.stop)]

    apart = peaks_in_span(timing.length - 2 * timing.size)
    clear = apart[scores[apart] >= scores[apart].max(initial=0) / 2]
    others = peaks_in_span(timing.size // 4) if guesses > 1 else apart
    highest = others[np.argsort(-scores[others])]
    return [step * int(peak) for peak in dict.fromkeys([*clear[:guesses], *highest[:guesses]])]


def _is_alike_in_all_slots(slot: Slot) -> bool:
    """The DMRS of transform precoding is, unless it hops."""
    user = slot.users[0]
    numbers = (user.slot + 1) % 10, (user.slot + 2) % 10
    return all(
        np.array_equal(dmrs.pilots(user), dmrs.pilots(replace(user, slot=n))) for n in numbers
    )
