"""Exact detection by enumeration, for as few bits as fit a kernel's code."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..symbolwise import SymbolwiseOp
from .tensor import expected_and_total, extrinsic_llrs

MOST_BITS = 6


def _relative_metrics(inputs: Sequence[Any]) -> tuple[Tensor, Tensor, Tensor]:
    """The prior, the metrics less their peak, and that."""
    prior, matched, quadratic = (x.squeeze(-1) for x in inputs[:3])
    metric = inputs[3][0, :, 0] @ matched - quadratic
    peak = metric.detach().amax(1, keepdim=True)
    return prior, (metric - peak).to(prior.dtype), peak


def _detect_twin(*inputs: Any) -> tuple[Tensor]:
    prior, relative, _ = _relative_metrics(inputs)
    return (extrinsic_llrs(relative, prior, inputs[-1] == "joint").unsqueeze(-1),)


def _energy_twin(*inputs: Any) -> tuple[Tensor]:
    prior, relative, peak = _relative_metrics(inputs)
    pair = expected_and_total(relative, prior, inputs[-1] == "joint") + peak
    return (pair.sum(2)[..., None, None],)


# prior [B, bits, T, 1]; in float64 H'r [B, D, T, 1], each candidate's |Hx|^2 / 2 [B, P, 1 or T, 1],
# and the candidates [1, P, 1, D].
_INPUTS = "prior", "matched", "quadratic", "candidates"
enumerate_op = SymbolwiseOp(
    "enumerate",
    _INPUTS,
    1,
    program="marginals.cpu:detect",
    twin=_detect_twin,
    empty=lambda prior, *_: [prior.new_empty(prior.shape)],
)
# The sums over time of `expected_and_total`, [B, 2, 1, 1].
enumerate_energy_op = SymbolwiseOp(
    "enumerate_energy",
    _INPUTS,
    1,
    program="marginals.cpu:energy",
    twin=_energy_twin,
    empty=lambda prior, matched, *_: [matched.new_empty(prior.shape[0], 2, 1, 1)],
)
