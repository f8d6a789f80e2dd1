"""Serial sweeps over the real dimensions of a square constellation.

Each sweep visits k = first, ..., D - 1, 0, ..., first - 1, with its row (keep, gain, damping) of
`steps` [sweeps, 3]. With field_k = matched_k - sum_j coupling_kj E x_j, each bit of k in turn gets

    extrinsic = keep extrinsic + gain (the fall in expected misfit when the bit is 0 rather than 1)
    mean      = damping mean + (1 - damping) tanh((prior + extrinsic) / 2)

which for BPSK is 2 field_k. `demap` takes the exact LLRs of the field instead: with a strictly
lower triangular coupling, one such sweep is a decision-feedback pass.

`coupling` is [B, D, D, 1 or T], `power` [B, D, 1 or T], `matched` [B, D, T], and the rest
[B, D, depth, T].
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..mapping.tensor import Mapping, Square


def level_moments(scheme: Square, means: Sequence[Any]) -> tuple[Any, Any]:
    """E x and E x^2, from bit means of any number type."""
    mean, variance = scheme.moments(means, [1 - m * m for m in means])
    return mean, variance + mean * mean


def bit_field(scheme: Square, means: Sequence[Any], bit: int, field: Any, power: Any) -> Any:
    """How much the expected misfit falls when `bit` is 0 rather than 1."""
    if scheme.depth == 1:
        return field * (2 * scheme.scale)
    zero = level_moments(scheme, [*means[:bit], 1, *means[bit + 1 :]])
    one = level_moments(scheme, [*means[:bit], -1, *means[bit + 1 :]])
    return field * (zero[0] - one[0]) - power * (zero[1] - one[1]) * 0.5


def update_bits(scheme: Square, bits: Any, field: Tensor, power: Tensor, step: Tensor) -> None:
    """`bits` is lists of one dimension's priors, means and extrinsics; the last two change."""
    priors, means, llrs = bits
    keep, gain, damping = step.unbind()
    for bit in range(scheme.depth):
        llrs[bit] = keep * llrs[bit] + gain * bit_field(scheme, means, bit, field, power)
        target = torch.tanh((priors[bit] + llrs[bit]) / 2)
        means[bit] = target + damping * (means[bit] - target)


class _Dimension(Mapping):
    """One part of a square constellation."""

    def __init__(self, scheme: Square) -> None:
        self.table = scheme.table  # type: ignore[method-assign]
        self.parts = 1
        self.bits = self.depth = scheme.depth


def sweeps_tensor(*args: Any) -> tuple[Tensor, Tensor]:
    coupling, power, matched, prior, mean, extrinsic, steps, first, name, demap = args
    scheme = Square(name)
    dims = mean.shape[1]
    means = [list(row.unbind(1)) for row in mean.unbind(1)]
    llrs = [list(row.unbind(1)) for row in extrinsic.unbind(1)]
    symbols = [scheme.level(bits) for bits in means]
    for step in steps.unbind():
        for dim in [*range(first, dims), *range(first)]:
            field = matched[:, dim] - (coupling[:, dim] * torch.stack(symbols, 1)).sum(1)
            if demap:
                own = prior[:, dim : dim + 1]
                one = _Dimension(scheme)
                cavity = field[:, None], power[:, dim : dim + 1].expand_as(field[:, None])
                found = one.by_dimension(one.demap(*cavity, one.by_user(own)))
                llrs[dim] = list(found[:, 0].unbind(1))
                means[dim] = list(torch.tanh((own + found)[:, 0] / 2).unbind(1))
            else:
                bits = prior[:, dim].unbind(1), means[dim], llrs[dim]
                update_bits(scheme, bits, field, power[:, dim], step)
            symbols[dim] = scheme.level(means[dim])
    mean = torch.stack([torch.stack(r, 1) for r in means], 1)
    extrinsic = torch.stack([torch.stack(r, 1) for r in llrs], 1)
    return mean, extrinsic
