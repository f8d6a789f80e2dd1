"""Receives allocations of one shape as one batch, whatever their PRBs, RNTIs and slots."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..channel.observation import Observation
from ..channel.records import only_frames
from .harq import SoftBuffer
from .outcome import Outcome
from .passes import Passes
from .slot import Slot
from .stacks import Stack

_MOST_SAMPLES = 1 << 18  # in a batch. A larger one would leave the cache, and gains nothing


class Reception(NamedTuple):
    """One allocation in some slots, ready to be received. The lists are of its users."""

    stack: Stack
    slot: Slot
    seen: Observation
    versions: Sequence[int]
    buffers: Sequence[SoftBuffer | None]
    amplifiers: Sequence[nn.Module | None]
    details: bool
    warns: bool  # a slot that fails may be blamed on its channel

    def shape(self) -> tuple[object, ...] | None:
        """Equal for those that can share a batch, and None for one that must run alone."""
        if self.details or any(x is not None for x in (*self.buffers, *self.amplifiers)):
            return None
        seen = self.seen
        noise = None if seen.noise_var is None else seen.noise_var.shape[1:]
        samples = seen.received.shape[1], seen.received.dtype, seen.received.device
        channel = seen.knows_channel, seen.response.shape[1:]
        versions = tuple(map(repr, self.versions))  # they have not been checked yet
        return id(self.stack.layers), seen.layout, versions, samples, channel, noise, self.warns

    def passes(self, *, early_exit: bool) -> Passes:
        own = self.stack, self.slot, self.versions, self.buffers, self.amplifiers
        return Passes(*own, early_exit=early_exit)

    def scrambling(self, user: int) -> Tensor:
        """[B, layers, n]."""
        received = self.seen.received
        return self.slot.users[user].code.scrambling(received.device).expand(len(received), -1, -1)


def outcomes_of(receptions: Sequence[Reception], *, early_exit: bool) -> list[Outcome]:
    by_number: dict[int, Outcome] = {}
    for numbers in _batches(receptions):
        found = _together([receptions[number] for number in numbers], early_exit=early_exit)
        by_number.update(zip(numbers, found, strict=True))
    return [by_number[number] for number in range(len(receptions))]


def _batches(receptions: Sequence[Reception]) -> Iterator[list[int]]:
    filling: dict[object, list[int]] = {}
    for number, reception in enumerate(receptions):
        shape = reception.shape() if len(receptions) > 1 else None
        batch = filling.setdefault(shape, [])
        batch.append(number)
        if shape is None or sum(receptions[x].seen.received.numel() for x in batch) > _MOST_SAMPLES:
            yield filling.pop(shape)
    yield from filling.values()


def _together(batch: Sequence[Reception], *, early_exit: bool) -> list[Outcome]:
    first, *others = batch
    passes = first.passes(early_exit=early_exit)
    if not others:
        return [passes.run(first.seen, details=first.details, warns=first.warns)]
    users = range(len(first.slot.users))
    passes.scramblings = [torch.cat([each.scrambling(user) for each in batch]) for user in users]
    whole = passes.run(first.seen.followed_by([each.seen for each in others]), warns=first.warns)
    bounds = accumulate((len(each.seen.received) for each in batch), initial=0)
    return [only_frames(whole, slice(*pair)) for pair in pairwise(bounds)]
