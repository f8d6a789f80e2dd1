"""Bit-level mean-field sweeps for any modulation and channel, in plain torch.

docs/derivations.md derives the update. For +-1 symbols without memory it is kernels/mean_field.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..channel.model import LinearModel
from ..channel.modulation import Modulation


def _moments(scheme: Modulation, means: list[Tensor]) -> tuple[Tensor, Tensor]:
    """E x and E x^2."""
    mean, variance = scheme.moments(means, [1 - m * m for m in means])
    return mean, variance + mean * mean


def _bit_field(
    scheme: Modulation, means: list[Tensor], bit: int, field: Tensor, power: Tensor
) -> Tensor:
    """How much the expected misfit falls when `bit` is 0 rather than 1."""
    one = torch.ones_like(means[bit])
    zero_mean, zero_square = _moments(scheme, [*means[:bit], one, *means[bit + 1 :]])
    one_mean, one_square = _moments(scheme, [*means[:bit], -one, *means[bit + 1 :]])
    return field * (zero_mean - one_mean) - power * (zero_square - one_square) / 2


def sweep_bits(
    model: LinearModel, prior: Tensor, means: Tensor, extrinsic: Tensor, steps: Tensor, first: int
) -> tuple[Tensor, Tensor]:
    """New bit means and extrinsic LLRs, all [B, D, depth, T].

    Symbols that lie a whole channel response apart do not overlap, so updating them together is
    still coordinate descent. A sweep takes D * L steps, however long the frame.
    """
    scheme, powers = model.modulation, model.power()
    span = model.channel.shape[-1] if model.has_memory else 1
    residual = model.residual(_moments(scheme, list(means.unbind(2)))[0])
    places = [
        (dim % model.dims, phase)
        for dim in range(first, first + model.dims)
        for phase in range(min(span, model.times))
    ]
    priors, beliefs, messages = (
        [list(values[:, dim, :, phase::span].unbind(1)) for dim, phase in places]
        for values in (prior, means, extrinsic)
    )
    for step in steps.unbind():
        keep, gain, damping = step.unbind()
        for (dim, phase), given, bits, llrs in zip(places, priors, beliefs, messages, strict=True):
            column, power, count = model.channel[:, :, dim], powers[:, dim], bits[0].shape[-1]
            column = column.unsqueeze(2 if model.has_memory else 3)  # [B, N, symbols, span]
            windows = residual.narrow(-1, phase, count * span).unflatten(-1, (count, span))
            before = _moments(scheme, bits)[0]
            field = (column * windows).sum((1, 3)) + power * before
            for bit in range(scheme.depth):
                llrs[bit] = keep * llrs[bit] + gain * _bit_field(scheme, bits, bit, field, power)
                target = torch.tanh((given[bit] + llrs[bit]) / 2)
                bits[bit] = target + damping * (bits[bit] - target)
            change = (column * (_moments(scheme, bits)[0] - before)[:, None, :, None]).flatten(2)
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
