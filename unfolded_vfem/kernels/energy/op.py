"""The ops of the free energy. tensor.py has the equations."""

from torch import Tensor

from ..symbolwise import SymbolwiseOp
from .tensor import divergence_tensor, misfit_tensor

_MOST_DIMS = 16  # more make a kernel slow to compile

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
    empty=lambda means, *_: [means.new_empty(means.shape)],
)


def misfit(gram: Tensor, *rows: Tensor, backend: str) -> Tensor:
    """[B], from H'H [B, D, D, T], and H'r and the moments, [B, D, T]."""
    inputs = [x.unsqueeze(-1) for x in (gram.flatten(1, 2), *rows)]
    backend = "tensor" if gram.shape[1] > _MOST_DIMS else backend
    return misfit_op(*inputs, "", backend=backend)[0].sum((1, 2, 3))


def bit_divergence(means: Tensor, prior: Tensor, backend: str) -> Tensor:
    """[B], from tensors of one shape."""
    inputs = [x.reshape(x.shape[0], 1, -1, 1) for x in (means, prior)]
    return divergence_op(*inputs, "", backend=backend)[0].sum((1, 2, 3))
