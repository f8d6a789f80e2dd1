"""The factor in plain torch."""

import torch
from torch import Tensor

LOADING = 16  # of the diagonal, in units of its rounding


def inverse_root(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The lower triangular X with X'X = inv(matrix), and log det(matrix). It changes `matrix`."""
    diagonal = matrix.diagonal(0, -2, -1)
    diagonal.add_(diagonal.detach().real * (LOADING * torch.finfo(matrix.dtype).eps))
    factor = torch.linalg.cholesky_ex(matrix).L
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    return root, 2 * factor.diagonal(0, -2, -1).real.log().sum(-1)
