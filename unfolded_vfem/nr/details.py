"""What a researcher may want to see of a slot's last pass."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..channel.grid import OFDMGrid
from ..channel.model import LinearModel, of_parts
from ..detectors.despreading import symbol_cavity
from ..estimation.base import MStep
from ..kernels.mapping.tensor import Square
from ..receiver.state import ReceiverState
from .slot import Slot


class Details(NamedTuple):
    """Of one user. They carry the gradient."""

    channel: Tensor
    """As last estimated, [B, N, layers, 14, F]: under the DMRS too, and zero off the allocation."""
    symbols: Tensor
    """The unbiased LMMSE estimates with that channel, [B, layers, T]. No decoder has helped."""
    llr: Tensor
    """The detector's last extrinsic LLRs of `user.code.encode(bits)`, [B, layers, n]."""


def details_of(slot: Slot, step: MStep, state: ReceiverState) -> tuple[Details, ...]:
    seen = state.observation
    assert isinstance(seen.layout, OFDMGrid)
    is_allocated = seen.layout.mask.logical_not().any(0).to(seen.received.device)
    channel = slot.window.padded(step.channel_on_grid(seen) * is_allocated)
    layers = [user.layers for user in slot.users]
    by_user = zip(
        slot.users,
        channel.split(layers, 2),
        _equalised(LinearModel(seen, Square("qpsk"))).split(layers, 1),
        state.framing.own_bits(state.message).split(layers, 1),
        strict=True,
    )
    return tuple(
        Details(own, symbols, llr[..., : user.code.coded_bits])
        for user, own, symbols, llr in by_user
    )


def _equalised(model: LinearModel) -> Tensor:
    mean = model.noise_var.new_zeros(model.frames, model.dims, model.times)
    shift, precision = symbol_cavity(model, mean, torch.full_like(mean, 0.5))
    return of_parts(shift / precision.clamp(min=1e-12))
