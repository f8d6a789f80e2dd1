"""Bit-level mean-field sweeps on a channel with memory, in plain torch.

docs/reference/derivations.md derives the update. Without memory it is kernels/mean_field.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..channel.model import LinearModel
from ..kernels.mean_field.tensor import update_bits


def sweep_bits(
    model: LinearModel, prior: Tensor, means: Tensor, extrinsic: Tensor, steps: Tensor, first: int
) -> tuple[Tensor, Tensor]:
    """New bit means and extrinsic LLRs, all [B, D, depth, T].

    Symbols that lie a whole channel response apart do not overlap, so updating them together is
    still coordinate descent. A sweep takes D * L steps, however long the frame.
    """
    scheme = model.square_scheme
    powers = model.power().expand(-1, -1, model.times)
    span = model.channel.shape[-1] if model.has_memory else 1
    residual = model.residual(scheme.level(means.unbind(2)))
    places = [
        (dim % model.dims, phase)
        for dim in range(first, first + model.dims)
        for phase in range(min(span, model.times))
    ]
    priors = [list(prior[:, dim, :, phase::span].unbind(1)) for dim, phase in places]
    beliefs = [list(means[:, dim, :, phase::span].unbind(1)) for dim, phase in places]
    messages = [list(extrinsic[:, dim, :, phase::span].unbind(1)) for dim, phase in places]
    for step in steps.unbind():
        for (dim, phase), given, bits, llrs in zip(places, priors, beliefs, messages, strict=True):
            column = model.channel[:, :, dim]
            power = powers[:, dim, phase::span]
            count = bits[0].shape[-1]
            column = column.unsqueeze(2 if model.has_memory else 3)  # [B, N, symbols, span]
            windows = residual.narrow(-1, phase, count * span).unflatten(-1, (count, span))
            if model.trust is not None:
                column = column * model.trust.narrow(-1, phase, count * span).reshape(windows.shape)
            before = scheme.level(bits)
            field = (column * windows).sum((1, 3)) + power * before
            update_bits(scheme, (given, bits, llrs), field, power, step)
            change = (column * (scheme.level(bits) - before)[:, None, :, None]).flatten(2)
            residual = residual - pad(change, (phase, residual.shape[-1] - phase - count * span))
    return _joined(places, beliefs, model.times), _joined(places, messages, model.times)


def _joined(places: list[tuple[int, int]], pieces: list[list[Tensor]], times: int) -> Tensor:
    """[B, D, depth, T] from the bits [B, symbols] of each (dimension, phase)."""
    by_place = dict(zip(places, pieces, strict=True))
    dims, phases = (1 + max(column) for column in zip(*places, strict=True))
    longest = pieces[0][0].shape[-1]
    blocks = [
        torch.stack(by_place[dim, phase], 1) for dim in range(dims) for phase in range(phases)
    ]
    even = torch.stack([pad(block, (0, longest - block.shape[-1])) for block in blocks], 1)
    return even.unflatten(1, (dims, phases)).movedim(2, -1).flatten(-2)[..., :times]
