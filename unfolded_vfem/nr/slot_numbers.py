"""Batches whose slots have different numbers, and so different pilots."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..channel.arguments import Numbers
from .output import PUSCHOutput, assembled
from .whole_slot import Call

Receive = Callable[[Call, int | None], PUSCHOutput]


def by_slot_number(receive: Receive, call: Call, slot: Numbers | None) -> PUSCHOutput:
    """`receive` takes the slots of one number. `slot` is that of all, of each, or the users'."""
    received = call.received
    if isinstance(received, Tensor) and received.dim() and not len(received):
        return _of_no_slots(receive, call)
    if slot is None:
        return receive(call, None)
    numbers = slot.numpy(force=True) if isinstance(slot, Tensor) else np.asarray(slot)
    if numbers.size == 1:
        return receive(call, numbers.item())
    if numbers.shape != (len(received),):
        shapes = f"[{len(received)}], got {list(numbers.shape)}"
        raise ValueError(f"slot must be one number, or one for each slot, {shapes}")
    kinds = np.unique(numbers).tolist()
    groups = [torch.from_numpy(np.flatnonzero(numbers == x)).to(received.device) for x in kinds]
    outputs = [receive(call.select(own), number) for own, number in zip(groups, kinds, strict=True)]
    return assembled(outputs, torch.cat(groups).argsort())


def _of_no_slots(receive: Receive, call: Call) -> PUSCHOutput:
    """One empty slot gives the results their shapes."""
    zeros = call.received.new_zeros(1, *call.received.shape[1:])
    buffers = [None] * len(call.buffers)
    stand_in = call._replace(received=zeros, noise_var=1.0, channel=None, buffers=buffers)
    return assembled([receive(stand_in, None)], torch.arange(0, device=zeros.device))
