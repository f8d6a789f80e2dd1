"""Serial mean-field sweeps over +-1 symbols.

Each sweep visits k = first, ..., D - 1, 0, ..., first - 1, with its row (keep, gain, damping) of
`steps` [sweeps, 3]:

    extrinsic_k = keep extrinsic_k + 2 gain (matched_k - sum_j coupling_kj mean_j)
    mean_k      = damping mean_k + (1 - damping) tanh((prior_k + extrinsic_k) / 2)

`coupling` is [B, D, D, T] or [B, D, D, 1] and the rest [B, D, T]. A strictly lower triangular
coupling makes one sweep a decision-feedback pass.
"""

from typing import Any

import torch
from torch import Tensor

from .library import define_gradient, define_op, lazy, use_numba


def sweeps_tensor(*args: Any) -> tuple[Tensor, Tensor]:
    coupling, matched, prior, mean, extrinsic, steps, first = args
    dims = mean.shape[1]
    means, extrinsics = list(mean.unbind(1)), list(extrinsic.unbind(1))
    for step in steps.unbind():
        keep, gain, damping = step.unbind()
        for dim in [*range(first, dims), *range(first)]:
            field = matched[:, dim] - (coupling[:, dim] * torch.stack(means, 1)).sum(1)
            extrinsics[dim] = keep * extrinsics[dim] + 2 * gain * field
            target = torch.tanh((prior[:, dim] + extrinsics[dim]) / 2)
            means[dim] = target + damping * (means[dim] - target)
    return torch.stack(means, 1), torch.stack(extrinsics, 1)


_INPUTS = "Tensor coupling, Tensor matched, Tensor prior, Tensor mean, Tensor extrinsic"
sweeps_op = define_op(
    f"mean_field({_INPUTS}, Tensor steps, int first) -> (Tensor, Tensor)",
    lambda _, matched, *rest: (matched.new_empty(matched.shape), matched.new_empty(matched.shape)),
    CPU=lazy("cpu.mean_field:forward"),
)
sweeps_backward_op = define_op(
    f"mean_field_backward({_INPUTS}, Tensor mean_grad, Tensor extrinsic_grad, Tensor steps,"
    " int first) -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    lambda *args: tuple(x.new_empty(x.shape) for x in (*args[:5], args[7])),
    CPU=lazy("cpu.mean_field:backward"),
)
define_gradient(
    sweeps_op, lambda inputs, _, *given: sweeps_backward_op(*inputs[:5], *given, *inputs[5:])
)


def sweeps(*args: Any, backend: str) -> tuple[Tensor, Tensor]:
    """(mean, extrinsic) from (coupling, matched, prior, mean, extrinsic, steps, first)."""
    return sweeps_op(*args) if use_numba(backend, args[1]) else sweeps_tensor(*args)
