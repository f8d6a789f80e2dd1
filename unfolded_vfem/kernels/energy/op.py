"""The ops of the free energy. tensor.py has the equations."""

import torch
from torch import Tensor

from ..symbolwise import SymbolwiseOp
from .tensor import divergence_tensor, gaussian_terms_tensor, misfit_tensor

_MOST_DIMS = 16  # more make a kernel slow to compile


def _sums(like: Tensor, count: int) -> Tensor:
    return like.new_empty(like.shape[0], count, 1, 1, dtype=torch.float64)


def _in_one_row(*tensors: Tensor) -> list[Tensor]:
    return [x.reshape(x.shape[0], 1, -1, 1) for x in tensors]


gaussian_terms_op = SymbolwiseOp(
    "gaussian_terms",
    ("mean", "variance", "shift", "precision"),
    2,
    program="energy.cpu:gaussian_terms",
    twin=gaussian_terms_tensor,
    empty=lambda mean, *_: [mean.new_empty(mean.shape), _sums(mean, 2)],
)
misfit_op = SymbolwiseOp(
    "misfit",
    ("gram", "matched", "mean", "variance"),
    1,
    program="energy.cpu:misfit",
    twin=misfit_tensor,
    empty=lambda gram, matched, *_: [matched.new_empty(matched.shape[0], 1, *matched.shape[2:])],
)
divergence_op = SymbolwiseOp(
    "bit_divergence",
    ("means", "prior"),
    1,
    program="energy.cpu:divergence",
    twin=divergence_tensor,
    empty=lambda means, *_: [_sums(means, 1)],
)


def misfit(gram: Tensor, *rows: Tensor, backend: str) -> Tensor:
    """[B], from H'H [B, D, D, T], and H'r and the moments, [B, D, T]."""
    inputs = [x.unsqueeze(-1) for x in (gram.flatten(1, 2), *rows)]
    backend = "tensor" if gram.shape[1] > _MOST_DIMS else backend
    return misfit_op(*inputs, "", backend=backend)[0].sum((1, 2, 3))


def bit_divergence(means: Tensor, prior: Tensor, backend: str) -> Tensor:
    """[B], from tensors of one shape."""
    (total,) = divergence_op(*_in_one_row(means, prior), "", backend=backend)
    return total.view(-1).to(means.dtype)


def gaussian_terms(mean: Tensor, *others: Tensor, backend: str) -> tuple[Tensor, Tensor, Tensor]:
    """From a prior's moments and a cavity, all [B, D, T]: the new mean, and the two sums [B]."""
    moved, sums = gaussian_terms_op(*_in_one_row(mean, *others), "", backend=backend)
    explained, distance = sums.view(-1, 2).to(mean.dtype).unbind(1)
    return moved.view(mean.shape), explained, distance
