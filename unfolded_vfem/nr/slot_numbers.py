"""Batches whose slots have different numbers, and so different pilots."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..channel.arguments import Numbers
from .output import PUSCHOutput, assembled
from .whole_slot import Call


class Group(NamedTuple):
    number: int | None  # None for the users' own
    frames: Tensor | slice
    call: Call  # of those frames


Receive = Callable[[Sequence[Group]], Sequence[PUSCHOutput]]


def by_slot_number(receive: Receive, call: Call, slot: Numbers | None) -> PUSCHOutput:
    """`slot` is the number of all slots, of each, or None for the users'."""
    received = call.received
    if isinstance(received, Tensor) and received.dim() and not len(received):
        return _of_no_slots(receive, call)
    groups = split_by_number(call, slot)
    outputs = receive(groups)
    if len(groups) == 1:
        return outputs[0]
    places = torch.arange(len(received), device=received.device)
    return assembled(outputs, torch.cat([places[group.frames] for group in groups]).argsort())


def split_by_number(call: Call, slot: Numbers | None) -> list[Group]:
    if slot is None:
        return [Group(None, slice(None), call)]
    numbers = slot.numpy(force=True) if isinstance(slot, Tensor) else np.asarray(slot)
    if numbers.size == 1:
        return [Group(numbers.item(), slice(None), call)]
    received = call.received
    if numbers.shape != (len(received),):
        shapes = f"[{len(received)}], got {list(numbers.shape)}"
        raise ValueError(f"slot must be one number, or one for each slot, {shapes}")
    groups = []
    for number in np.unique(numbers).tolist():
        frames = torch.from_numpy(np.flatnonzero(numbers == number)).to(received.device)
        groups.append(Group(number, frames, call.select(frames)))
    return groups


def _of_no_slots(receive: Receive, call: Call) -> PUSCHOutput:
    """One empty slot gives the results their shapes."""
    zeros = call.received.new_zeros(1, *call.received.shape[1:])
    buffers = [None] * len(call.buffers)
    stand_in = call._replace(received=zeros, noise_var=1.0, channel=None, buffers=buffers)
    return assembled(receive(split_by_number(stand_in, None)), torch.arange(0, device=zeros.device))
