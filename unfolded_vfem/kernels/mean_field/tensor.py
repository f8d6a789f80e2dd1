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
