"""Exact detection by enumeration, for as few bits as fit a kernel's code."""

from torch import Tensor

from ..symbolwise import SymbolwiseOp
from .tensor import extrinsic_llrs

MOST_BITS = 6


def _twin(*inputs: Tensor, optimal: str) -> tuple[Tensor]:
    prior, matched, quadratic = (x.squeeze(-1) for x in inputs[:3])
    metric = inputs[3][0, :, 0] @ matched - quadratic
    relative = (metric - metric.detach().amax(1, keepdim=True)).to(prior.dtype)
    return (extrinsic_llrs(relative, prior, optimal == "joint").unsqueeze(-1),)


# prior [B, bits, T, 1]; in float64 H'r [B, D, T, 1], each candidate's |Hx|^2 / 2 [B, P, 1 or T, 1],
# and the candidates [1, P, 1, D].
enumerate_op = SymbolwiseOp(
    "enumerate",
    ("prior", "matched", "quadratic", "candidates"),
    1,
    program="marginals.cpu:detect",
    twin=lambda *inputs: _twin(*inputs[:-1], optimal=inputs[-1]),
    empty=lambda prior, *_: [prior.new_empty(prior.shape)],
)
