"""Noise of the covariance D + G G' at each time, for a diagonal D and interferers' channels G."""

import torch
from torch import Tensor


def without_interferers(columns: Tensor, interferers: Tensor) -> tuple[Tensor, Tensor]:
    """W `columns` [..., N, X, T], for a W with W (I + G G') W' = I; and log det(I + G G').

    G are the `interferers`, [..., N, I, T]. The determinant is [..., 1, 1, T]. Each interferer in
    turn shrinks all columns along its own direction, so no matrix is factorised.
    """
    log_det = torch.zeros_like(columns.real[..., :1, :1, :])
    for _ in range(interferers.shape[-2]):
        first = interferers[..., :1, :]
        others = interferers[..., 1:, :]
        size = 1 + (first * first.conj()).real.sum(-3, keepdim=True)
        probe = first.conj() / (size + size.sqrt())
        columns = columns - first * (probe * columns).sum(-3, keepdim=True)
        interferers = others - first * (probe * others).sum(-3, keepdim=True)
        log_det = log_det + size.log()
    return columns, log_det


def whitened(
    received: Tensor, response: Tensor, interferers: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`received` [B, N, T] and `response` [B, N, K, T] in white noise, and its variance [B, 1, T].

    D is `noise`, [B, 1 or N, 1 or T]. The white noise has the determinant of D + G G', so every
    likelihood stays as it is.
    """
    scale = noise.rsqrt().unsqueeze(2)
    columns = torch.cat([received.unsqueeze(2), response], 2)
    columns, log_det = without_interferers(columns * scale, interferers * scale)
    log_noise = noise.log().mean(1, keepdim=True) + log_det[:, 0] / columns.shape[1]
    columns = columns * (log_noise / 2).exp().unsqueeze(2)
    return columns[:, :, 0], columns[:, :, 1:], log_noise.exp()
