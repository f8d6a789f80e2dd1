"""Noise that differs between samples, or is correlated across antennas."""

import torch
from torch import Tensor

from ..kernels.checks import check_tensor
from ..kernels.library import has_values


def by_sample(noise_var: Tensor) -> Tensor:
    """A noise variance of either form as [B, 1 or N, 1 or T]."""
    return noise_var if noise_var.dim() == 3 else noise_var.view(-1, 1, 1)


def checked_sample_noise(noise_var: Tensor, received: Tensor) -> Tensor:
    _, chips, times = received.shape
    sizes = zip(noise_var.shape[1:], (chips, times), strict=False)
    if noise_var.dim() != 3 or not all(size in (1, full) for size, full in sizes):
        raise ValueError(
            f"noise_var must have shape [B], or [B, {chips}, {times}] with any axis of length one; "
            f"got {list(noise_var.shape)}"
        )
    return noise_var


def split_covariance(
    covariance: Tensor, received: Tensor, *, check: bool = True
) -> tuple[Tensor, Tensor]:
    """Its mean diagonal [B], and itself over that, [B, N, N]."""
    check_tensor("noise_cov", covariance)
    chips = received.shape[1]
    if covariance.dim() not in (2, 3) or covariance.shape[-2:] != (chips, chips):
        shapes = f"[B, {chips}, {chips}], got {list(covariance.shape)}"
        raise ValueError(f"noise_cov must have shape {shapes}")
    if covariance.is_complex() and not received.is_complex():
        raise TypeError("noise_cov is complex, so received must be complex too")
    covariance = covariance.to(received).reshape(-1, chips, chips)
    level = covariance.diagonal(0, 1, 2).real.mean(-1)
    shape = covariance / level.view(-1, 1, 1)
    if check and has_values(shape):
        is_hermitian = torch.allclose(shape, shape.mH, atol=1e-4)
        if not is_hermitian or (level <= 0).any() or torch.linalg.cholesky_ex(shape).info.any():
            raise ValueError("noise_cov must be Hermitian and positive definite")
    return level, shape


def whitening_matrix(correlation: Tensor) -> Tensor:
    """W with W correlation W' = I."""
    identity = torch.eye(correlation.shape[-1], dtype=correlation.dtype, device=correlation.device)
    factor = torch.linalg.cholesky_ex(correlation).L
    return torch.linalg.solve_triangular(factor, identity, upper=False)
