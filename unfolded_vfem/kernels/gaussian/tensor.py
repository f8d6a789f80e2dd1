"""The Gaussian cavity: what r = H x + n, with unit noise, says about each x_k on its own.

Given x_j ~ N(mean_j, variance_j) for j != k, p(r | x_k) ~ exp(shift_k x_k - precision_k x_k^2 / 2).
`gram` = H'H is [B, D, D, 1 or T], of which the lower triangle is read, and `matched` = H'r is
[B, D, T], both in float64. The rest are [B, D, T]. The third output is log det(I + W H'H), [B, 1,
T].
"""

import torch
from torch import Tensor

from ..constants import identity_like
from ..limits import variance_floor
from ..products.tensor import multiply


def invert_positive(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse and log-determinant of positive definite matrices, with no host round trip."""
    factor = torch.linalg.cholesky_ex(matrix).L
    root = torch.linalg.solve_triangular(factor, identity_like(matrix), upper=False)
    return root.mT @ root, 2 * factor.diagonal(0, -2, -1).log().sum(-1)


def posterior_tensor(*inputs: Tensor) -> tuple[Tensor, ...]:
    """In float64 and as [B, T, D, ...]: w, S = inv(J + 1/w), S e, diag(S J), and the log det."""
    gram, matched, mean, variance = (x.double() for x in inputs)
    gram = gram.movedim(-1, 1)
    gram = gram.tril() + gram.tril(-1).mT
    matched = (matched - multiply(gram.movedim(1, -1), mean)).mT
    variance = variance.clamp(min=variance_floor(inputs[2].dtype)).mT
    covariance, log_det = invert_positive(gram + torch.diag_embed(1 / variance))
    solution = (covariance * matched.unsqueeze(-2)).sum(-1)
    explained = (covariance * gram).sum(-1).clamp(min=0)
    return variance, covariance, solution, explained, log_det + variance.log().sum(-1)


def cavity_tensor(*inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    _, covariance, solution, explained, log_det = posterior_tensor(*inputs)
    diagonal = covariance.diagonal(0, -2, -1)
    mean = inputs[2]
    precision = (explained / diagonal).mT
    shift = (solution / diagonal).mT + mean * precision
    return shift.to(mean.dtype), precision.to(mean.dtype), log_det.unsqueeze(1).to(mean.dtype)
