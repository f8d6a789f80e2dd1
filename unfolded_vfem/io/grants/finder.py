"""Where the slot of some grants lies in a capture."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, islice, pairwise, starmap

from ...channel.grid import PRB
from ...nr.grant import Grant
from ...nr.pusch import PUSCH
from ...support.messages import counted
from ..grids import Grids
from ..radio import FIRST_LOOKS, Radio, Schedule, missing_values
from ..slot_source import Batch, SlotSource
from .log import GrantLog, LoggedSlot, frames_between

_LEAST_HELD = 0.5  # of a slot's symbols
_NOT_HELD = "the capture does not have this slot"


class Finder:
    """Gives the grids of one capture.

    Attributes:
        carrier_prbs: the grids' width, where the capture says it.
        missing: what a real radio's samples need, and the caller has not given.
    """

    carrier_prbs: int | None = None
    missing: Sequence[str] = ()
    is_double = False

    def stream_of(self, grant: Grant) -> int | None:
        """Grants of one slot and stream share a grid."""
        return None

    def read(self, slot: LoggedSlot, users: Sequence[PUSCH], dtype: str, device: str) -> Batch:
        """Of one stream. Raises a ValueError that says why the capture cannot give it."""
        raise NotImplementedError

    def description(self) -> str:
        raise NotImplementedError


class InRows(Finder):
    """For grants whose `row` is the index of their slot in the `source`."""

    def __init__(self, source: SlotSource) -> None:
        self.source = source
        self.missing = source.missing
        self.is_double = source.is_double

    def read(self, slot: LoggedSlot, users: Sequence[PUSCH], dtype: str, device: str) -> Batch:
        index = slot.grants[0].row
        return self.source.read(slice(index, index + 1), dtype, device)

    def description(self) -> str:
        return self.source.description()


def _first_slot(log: GrantLog, number: int | None) -> Schedule:
    """The capture's: the last of this `number` up to the first grant's, or else that itself."""
    first = next(iter(log))
    user = first.stand_in(first.number if number is None else number)
    return Schedule(first.frame - (user.slot > first.number), (user,))


class InSamples(Finder):
    """`number` is that of the recording's first slot, if it is not the first grant's."""

    def __init__(self, radio: Radio, log: GrantLog, number: int | None) -> None:
        self.radio = radio
        self.is_double = radio.is_double
        first = list(islice(self._usable(log), FIRST_LOOKS))
        if not first:
            return
        self.missing = missing_values(radio.sampling, first[0].users)
        soon = [each for each in first if each.frame <= first[0].frame + 1]
        radio.begin(soon if radio.searches else [_first_slot(log, number)])

    @staticmethod
    def _usable(log: GrantLog) -> Iterator[Schedule]:
        """The widest grant of each slot that has any."""
        for slot in log:
            users = slot.outlines()
            if users:
                yield Schedule(slot.frame, (max(users, key=lambda x: len(x.allocated_prbs)),))

    def read(self, slot: LoggedSlot, users: Sequence[PUSCH], dtype: str, device: str) -> Batch:
        schedule = Schedule(slot.frame, tuple(users))
        locks = self.radio.locks(schedule)
        is_held = self.radio.share_held(schedule, locks[0].start) >= _LEAST_HELD
        if not (is_held or self.radio.is_guessing):
            raise ValueError(_NOT_HELD)
        return self.radio.batch(schedule, locks, dtype, device)

    def description(self) -> str:
        return f"{self.radio.total} samples of {counted(self.radio.antennas, 'antenna')}"


class InGrids(Finder):
    """The grids say their frame and slot, or are the table's slots, or else follow each other."""

    def __init__(self, grids: Grids, log: GrantLog, number: int | None) -> None:
        self.grids = grids
        self.is_double = grids.is_double
        self.carrier_prbs = grids.received.shape[-1] // PRB
        self.indices = {time: index for index, time in enumerate(self._times(log, number))}

    def _times(self, log: GrantLog, number: int | None) -> list[tuple[int, int]]:
        """Each grid's frame and slot."""
        grids = self.grids
        numbers = None if grids.numbers is None else grids.numbers.tolist()
        first = next(iter(log))
        if numbers is not None and grids.frames is not None:
            written = [first.grants[0].frame, *grids.frames.tolist()]
            _, *frames = accumulate(starmap(frames_between, pairwise(written)), initial=first.frame)
            return list(zip(frames, numbers, strict=True))
        if number is None and log.slots == grids.count:
            times = [(slot.frame, slot.number) for slot in log]
            if numbers in (None, [slot for _, slot in times]):
                return times
        frame, (user,) = _first_slot(log, number if numbers is None else numbers[0])
        if numbers is not None and len(set(numbers)) > 1:
            wraps = (after <= before for before, after in pairwise(numbers))
            return list(zip(accumulate(wraps, initial=frame), numbers, strict=True))
        start = frame * user.frame_slots + user.slot
        return [divmod(start + index, user.frame_slots) for index in range(grids.count)]

    def read(self, slot: LoggedSlot, users: Sequence[PUSCH], dtype: str, device: str) -> Batch:
        index = self.indices.get((slot.frame, slot.number))
        if index is None:
            raise ValueError(_NOT_HELD)
        return self.grids.read(slice(index, index + 1), dtype, device)

    def description(self) -> str:
        (frame, slot), *_ = self.indices
        return f"{self.grids.description()}, from slot {slot} of frame {frame} on"
