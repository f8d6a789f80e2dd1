"""The products in plain torch. `matrix` is [B, M, K, 1 or T], and `rows` are [B, K, T]."""

import torch
from torch import Tensor


def multiply(matrix: Tensor, rows: Tensor) -> Tensor:
    """[B, M, T], in the matrix's type."""
    rows = rows.to(torch.promote_types(matrix.dtype, rows.dtype))
    if matrix.shape[-1] == 1:
        return matrix.squeeze(-1) @ rows
    return (matrix * rows.unsqueeze(1)).sum(2)


def residual_energy(matrix: Tensor, rows: Tensor, target: Tensor) -> Tensor:
    """|target - matrix rows|^2 of each frame, [B]."""
    residual = target - multiply(matrix, rows)
    parts = (residual.real, residual.imag) if residual.is_complex() else (residual,)
    first, *others = (part.square().sum((1, 2)) for part in parts)
    return sum(others, first)


def correlate(left: Tensor, right: Tensor) -> Tensor:
    """The sum over time of left right^H: [B, M, K], from [B, M, T] and [B, K, T]."""
    return left @ right.mH


def correlate_each(left: Tensor, right: Tensor) -> Tensor:
    """The sum over S of left conj(right): [B, M, K, T], from [B, M, S, T] and [B, K, S, T]."""
    return torch.einsum("bmst,bkst->bmkt", left, right.conj())
