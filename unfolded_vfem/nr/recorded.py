"""Slots that were received, as something to learn from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from operator import itemgetter
from typing import Protocol, Self, TypeVar

import torch
from torch import Tensor

from ..channel.arguments import Numbers
from ..channel.records import map_tensors, only_frames
from ..receiver.driver import Transmission
from .allocations import allocations_of
from .pusch import PUSCH
from .slot_numbers import split_by_number
from .whole_slot import Call
from .wild_samples import naming_wild_samples


@dataclass(frozen=True, kw_only=True)
class Recorded(Transmission):
    """Some slots of the users who share an allocation, all with one slot number."""

    users: tuple[PUSCH, ...]
    versions: tuple[int, ...]
    numbers: tuple[int | None, ...]  # of each user's entry among a receiver's amplifiers
    bits: tuple[Tensor, ...] | None = None  # each user's payloads, if they are known

    @property
    def slots(self) -> int:
        return len(self.observation.received)

    def select(self, frames: Tensor) -> "Recorded":
        seen = self.observation.select(frames)
        return replace(self, observation=seen, bits=only_frames(self.bits, frames))

    def numbered(self, numbers: Sequence[int | None]) -> "Recorded":
        return replace(self, numbers=tuple(numbers))

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Recorded":
        seen = self.observation.to(device, non_blocking)
        return replace(self, observation=seen, bits=map_tensors(lambda x: x.to(device), self.bits))


def recorded_in(
    users: Sequence[PUSCH],
    call: Call,
    slot: Numbers | None = None,
    bits: Sequence[Tensor] | None = None,
) -> Iterator[Recorded]:
    """One for each allocation and slot number. Each user is numbered by its place in `users`."""
    if isinstance(call.received, Tensor) and call.received.shape[:1] == (0,):
        return
    for number, frames, own in split_by_number(call, slot):
        for numbers, allocation in allocations_of(tuple(user.in_slot(number) for user in users)):
            with naming_wild_samples([allocation], own.received):
                seen = allocation.observe(own.received, own.noise_var)
            yield Recorded(
                seen,
                users=allocation.users,
                versions=tuple(own.versions[each] for each in numbers),
                numbers=numbers,
                bits=None if bits is None else tuple(bits[each][frames] for each in numbers),
            )


class Slots(Protocol):
    @property
    def slots(self) -> int: ...

    def select(self, frames: Tensor) -> Self: ...


S = TypeVar("S", bound=Slots)


def selected(parts: Sequence[S], flags: Sequence[Tensor]) -> list[S]:
    """The flagged slots of each part that has any."""
    pairs = zip(parts, flags, strict=True)
    return [part.select(own.nonzero()[:, 0]) for part, own in pairs if own.any()]


def shuffled_batches(parts: Sequence[S], count: int, random: torch.Generator) -> Iterator[list[S]]:
    """So many, which hold each of the parts' slots once."""
    slots = [(index, slot) for index, part in enumerate(parts) for slot in range(part.slots)]
    for batch in torch.randperm(len(slots), generator=random).tensor_split(count):
        by_part = groupby(sorted(slots[each] for each in batch.tolist()), key=itemgetter(0))
        yield [parts[index].select(torch.tensor([x for _, x in own])) for index, own in by_part]
