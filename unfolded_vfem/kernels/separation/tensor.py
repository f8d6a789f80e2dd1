"""A Gaussian belief about all symbols of one place, from y = A s + n with n ~ CN(0, inv(W)).

The first K of the J symbols are the users'. Their means m and variances v come from the decoder.
The others are the interferers', z ~ CN(0, diag(p)) with the channels G. The belief has

    mean of z = diag(p) G' inv(C) (y - H m),    C = inv(W) + G diag(p) G'
    covariance = inv(A' W A + diag(1 / c, 1 / p)),    1 / c_k = max(1 / v_k - h_k' inv(C) h_k, 1)

So a user keeps the variance v where the others are known, and users whose channels are alike get
errors that cancel. Both inverses are built up one column at a time, as by Sherman and Morrison.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Separation(NamedTuple):
    """The moments of that belief which an M step needs."""

    cleaned: Tensor  # y - G E z, [B, N, T]
    pull: Tensor  # W E[n conj(s)], [B, N, J, T]
    energy: Tensor  # W E |E[n | the users' symbols]|^2, [B, N, T]
    freedom: Tensor  # its mean if the model is right: the share of n that z leaves
    heard: Tensor  # E |E[z | the users' symbols]|^2 / p, [B, J - K, T]
    resolved: Tensor  # its mean if the model is right: the share of z that the samples show


def _taken_out(parts: Tensor, probes: Tensor, column: int, variance: Tensor) -> Tensor:
    """From inv(C W) times some columns, the same for a C that has one more of them."""
    overlaps = (probes[:, :, column, None] * parts).sum(1, keepdim=True) * variance[:, None, None]
    own = parts[:, :, column, None] / (1 + overlaps[:, :, column, None].real)
    rest = parts - own * overlaps  # which for the column itself would lose its digits
    return torch.cat([rest[:, :, :column], own, rest[:, :, column + 1 :]], 2)


def separate(
    received: Tensor, channels: Tensor, mean: Tensor, variance: Tensor, precision: Tensor
) -> Separation:
    """From y [B, N, T], A [B, N, J, T], m [B, K, T], v and p [B, J, T], and W [B, 1 or N, T]."""
    users = mean.shape[1]
    count = channels.shape[2]
    powers = variance[:, users:]
    probes = channels.conj() * precision.unsqueeze(2)
    residual = received - (channels[:, :, :users] * mean.unsqueeze(1)).sum(2)
    parts = torch.cat([channels, residual.unsqueeze(2)], 2)
    for column in range(users, count):
        parts = _taken_out(parts, probes, column, variance[:, column])
    parts, noise = parts[:, :, :count], parts[:, :, count]
    gains = (probes * parts).real
    heard = (probes[:, :, users:] * noise.unsqueeze(2)).sum(1)
    taken = (gains[:, :, users:] * powers.unsqueeze(1)).sum(2)
    resolved = gains[:, :, users:].sum(1) * powers

    doubts = variance[:, :users]
    doubts = doubts / torch.maximum(1 - doubts * gains[:, :, :users].sum(1), doubts)
    for column in range(users):
        parts = _taken_out(parts, probes, column, doubts[:, column])
    spreads = parts * torch.cat([doubts, powers], 1).unsqueeze(1)
    shares = (probes * spreads).real
    means = torch.cat([mean, heard * powers], 1)
    return Separation(
        cleaned=received - residual + noise,
        pull=(noise.unsqueeze(2) * means.conj().unsqueeze(1) - spreads) * precision.unsqueeze(2),
        energy=(noise * noise.conj()).real * precision + shares.sum(2) - taken,
        freedom=1 - taken,
        heard=(heard * heard.conj()).real * powers + resolved - shares[:, :, users:].sum(1),
        resolved=resolved,
    )


def leftover(
    received: Tensor, channels: Tensor, mean: Tensor, variance: Tensor, precision: Tensor
) -> tuple[Tensor, Tensor]:
    """Without interferers: (y - H m)' W (y - H m) and sum_k v_k h_k' W h_k, each [B, T]."""
    residual = received - (channels * mean.unsqueeze(1)).sum(2)
    doubts = ((channels * channels.conj()).real * variance.unsqueeze(1)).sum(2)
    return ((residual * residual.conj()).real * precision).sum(1), (doubts * precision).sum(1)
