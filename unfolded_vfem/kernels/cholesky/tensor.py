"""The factor in plain torch."""

import torch
from torch import Tensor

from ..constants import identity_like

LOADING = 16  # of the diagonal, in units of its rounding


def inverse_root(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The lower triangular X with X'X = inv(matrix), and log det(matrix). It changes `matrix`."""
    matrix.diagonal(0, -2, -1).mul_(1 + LOADING * torch.finfo(matrix.dtype).eps)
    factor = torch.linalg.cholesky_ex(matrix).L
    root = torch.linalg.solve_triangular(factor, identity_like(matrix), upper=False)
    return root, 2 * factor.diagonal(0, -2, -1).real.log().sum(-1)
