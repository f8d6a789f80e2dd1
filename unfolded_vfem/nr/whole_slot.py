"""Receives the allocations of a slot. Those that overlap are freed of each other's signals."""

from collections.abc import Sequence
from contextlib import ExitStack
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..channel.arguments import Numbers
from ..channel.records import only_frames, with_frames
from .allocations import Allocation, neighbours_of
from .batching import Reception, outcomes_of
from .harq import SoftBuffer
from .outcome import Outcome
from .output import PUSCHOutput, Received, output_of
from .sender import senders_of
from .stacks import Stack
from .wild_samples import naming_wild_samples


class Call(NamedTuple):
    """The arguments of `PUSCHReceiver.forward`, and for each user a version, buffer and stage."""

    received: Tensor
    noise_var: Numbers | None
    channel: Tensor | None
    versions: Sequence[int]
    buffers: Sequence[SoftBuffer | None]
    amplifiers: Sequence[nn.Module | None]
    details: bool = False

    def select(self, frames: Tensor) -> "Call":
        def own(values: Tensor) -> Tensor:
            return values[frames.to(values.device)] if len(values) > 1 else values

        noise_var = self.noise_var
        if noise_var is not None and np.ndim(noise_var):
            noise_var = own(torch.as_tensor(noise_var))
        return self._replace(
            received=self.received[frames],
            noise_var=noise_var,
            channel=None if self.channel is None else own(self.channel),
            buffers=[None if each is None else each.select(frames) for each in self.buffers],
        )


class WholeSlot:
    """Each allocation is first received with the others as interference.

    A slot that fails is received again whenever one more user that overlaps it has passed, and so
    can be subtracted.
    """

    def __init__(
        self, call: Call, allocations: Sequence[Allocation], stacks: Sequence[Stack]
    ) -> None:
        self.call = call
        self.allocations = allocations
        self.stacks = stacks
        self.neighbours = neighbours_of(allocations)

    def first_receptions(self) -> list[Reception]:
        """One for each allocation."""
        return [self._reception(index, self.call) for index in range(len(self.allocations))]

    def output(self, first: Sequence[Outcome], *, early_exit: bool) -> PUSCHOutput:
        """From the outcomes of those."""
        outcomes = self._freed(list(first), early_exit=early_exit)
        parts = [
            Received(*x, outcome) for x, outcome in zip(self.allocations, outcomes, strict=True)
        ]
        return output_of(parts, details=self.call.details)

    def _freed(self, outcomes: list[Outcome], *, early_exit: bool) -> list[Outcome]:
        call = self.call
        subtracted: dict[int, Tensor] = {}  # how many users, from each allocation's frames
        waiting = [index for index, others in enumerate(self.neighbours) if others]
        while waiting:
            index = waiting.pop(0)
            others = self.neighbours[index]
            known = torch.cat([outcomes[other].crc_ok for other in others], 1).sum(1)
            may_gain = ~outcomes[index].crc_ok.all(1) & (known > subtracted.get(index, 0))
            subtracted[index] = known
            if may_gain.any():
                frames = may_gain.nonzero()[:, 0]
                heard = sum(self._heard(other, outcomes[other], call) for other in others)
                rest = call._replace(received=call.received - heard).select(frames)
                (again,) = outcomes_of([self._reception(index, rest)], early_exit=early_exit)
                outcomes[index] = _updated(outcomes[index], again, frames)
                waiting += [other for other in others if other not in waiting]
        return outcomes

    def _reception(self, index: int, call: Call) -> Reception:
        numbers, slot = self.allocations[index]
        stack = self.stacks[index]
        overlaps = bool(self.neighbours[index])
        amplifiers = [call.amplifiers[number] for number in numbers]
        # An amplifier's distortion depends on the sequence, and a user's network may know it.
        is_bare = stack.is_ours and all(stage is None for stage in amplifiers)
        observe = slot.observe_bare if is_bare else slot.observe
        return Reception(
            stack,
            slot,
            seen=observe(call.received, call.noise_var, self._channel(index, call.channel)),
            versions=[call.versions[number] for number in numbers],
            buffers=[call.buffers[number] for number in numbers],
            amplifiers=amplifiers,
            details=call.details or overlaps,
            warns=not overlaps,
        )

    def _channel(self, index: int, channel: Tensor | None) -> Tensor | None:
        """Its own layers, of all users'."""
        if channel is None or len(self.allocations) == 1:
            return channel
        layers = {
            number: user.layers
            for numbers, slot in self.allocations
            for number, user in zip(numbers, slot.users, strict=True)
        }
        counts = [layers[number] for number in sorted(layers)]
        if not (isinstance(channel, Tensor) and channel.shape[2:-2] == (sum(counts),)):
            raise ValueError(f"channel must be a tensor of shape [B, N, {sum(counts)}, 14, F]")
        by_user = channel.split(counts, 2)
        return torch.cat([by_user[number] for number in self.allocations[index].numbers], 2)

    def _heard(self, index: int, outcome: Outcome, call: Call) -> Tensor:
        """What the antennas have received of its users who passed, [B, N, 14, F]."""
        numbers, slot = self.allocations[index]
        assert outcome.ending.details is not None
        signals = []
        stages = [call.amplifiers[number] for number in numbers]
        senders = senders_of(slot.users, stages, slot.grid.pilots.to(call.received))
        for own, (user, sender) in enumerate(zip(slot.users, senders, strict=True)):
            bits = outcome.ending.buffers[own].payload() < 0
            sent = user.on_layers(bits, call.versions[numbers[own]])
            if sender is not None:
                sent = slot.window.padded(sender.output(slot.window.cut(sent).to(call.received)))
            sent = sent * outcome.crc_ok[:, own].view(-1, 1, 1, 1)
            signals.append((outcome.ending.details[own].channel * sent.unsqueeze(1)).sum(2))
        return torch.stack(signals).sum(0)


def outputs_of(slots: Sequence[WholeSlot], *, early_exit: bool) -> list[PUSCHOutput]:
    """The allocations of all share their batches."""
    with ExitStack() as stack:
        for slot in slots:
            own = [allocation.slot for allocation in slot.allocations]
            stack.enter_context(naming_wild_samples(own, slot.call.received))
        receptions = [each for slot in slots for each in slot.first_receptions()]
        outcomes = iter(outcomes_of(receptions, early_exit=early_exit))
        return [
            slot.output(list(islice(outcomes, len(slot.allocations))), early_exit=early_exit)
            for slot in slots
        ]


def _updated(old: Outcome, new: Outcome, frames: Tensor) -> Outcome:
    """With the `new` results of these frames, unless a user who had passed would be lost."""
    is_no_worse = (new.crc_ok | ~old.crc_ok[frames]).all(1)
    return with_frames(old, only_frames(new, is_no_worse), frames[is_no_worse])
