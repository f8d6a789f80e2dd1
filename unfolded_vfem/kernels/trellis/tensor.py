"""The tensor trellis: BCJR in plain torch, for any device and as the kernels' reference.

A trellis is an integer table [5, states, 2]. For each state it holds the two states it leads to
and those branches' labels, the two states it is reached from and those branches' labels, and
whether a frame may start and end in it. Bit 0 of a label is the information bit; the coded bits
follow.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..limits import IMPOSSIBLE, LARGEST_INPUT, llr_limit


def log_sum(terms: Tensor, dim: int, max_log: bool = False) -> Tensor:
    if max_log:
        return terms.amax(dim)
    peak = terms.detach().amax(dim, keepdim=True)  # logsumexp's shares are off at huge sizes
    return (terms - peak).exp().sum(dim).log() + peak.squeeze(dim)


def _log_add(a: Tensor, b: Tensor) -> Tensor:
    """torch.logaddexp, whose second derivative is NaN beside an impossible state."""
    peak = torch.maximum(a, b).detach()
    return peak + ((a - peak).exp() + (b - peak).exp()).log()


def bit_weights(llr: Tensor, dim: int) -> Tensor:
    """Log-weights of bit values 0 and 1 along a new axis `dim`, the likelier one at zero.

    Unlike +-llr / 2, this keeps a known bit from swamping the digits of the others.
    """
    llr = llr.clamp(-LARGEST_INPUT, LARGEST_INPUT)
    shift = llr.detach().clamp(max=0)
    return torch.stack([shift, shift - llr], dim)


def _recurse(
    first: Tensor, ends: Tensor, gammas: list[Tensor], max_log: bool
) -> tuple[list[Tensor], Tensor]:
    """Normalised metrics [B, states] before each step and after the last, and the norms' sum."""
    metrics = [first]
    removed = torch.zeros_like(first[:, :1])
    for gamma in gammas:
        terms = metrics[-1].index_select(1, ends.flatten()).view(gamma.shape) + gamma
        metric = torch.maximum(*terms.unbind(-1)) if max_log else _log_add(*terms.unbind(-1))
        peak = metric.detach().amax(-1, keepdim=True)
        metrics.append(metric - peak)
        removed = removed + peak
    return metrics, removed[:, 0]


def _branch_weights(weights: Tensor, labels: Tensor) -> list[Tensor]:
    """For each bit, its log-weight on every branch, [B, steps, states, 2]."""
    return [
        weights[:, :, bit].index_select(2, labels.flatten() >> bit & 1).unflatten(2, labels.shape)
        for bit in range(weights.shape[2])
    ]


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])


def _boundaries(llr: Tensor, table: Tensor) -> tuple[Tensor, ...]:
    return ((1 - table[4]).to(llr.dtype) * IMPOSSIBLE).expand(llr.shape[0], -1, -1).unbind(-1)


def decode(
    llr: Tensor, prior: Tensor, table: Tensor, info_bits: int, wanted: int, max_log: bool
) -> tuple[Tensor, Tensor]:
    """Posteriors [B, info_bits] and extrinsics [B, steps, wanted] from `llr` [B, steps, n].

    `prior` is [B, info_bits], or [B, 0] for none. The first `wanted` coded bits get extrinsics.
    """
    targets, labels, sources, source_labels, _ = table.unbind()
    prior = pad(prior, (0, llr.shape[1] - prior.shape[1]))
    weights = bit_weights(torch.cat([prior[..., None], llr], -1), -1)
    start, end = _boundaries(llr, table)
    arriving = _branch_weights(weights, source_labels)
    leaving = _branch_weights(weights, labels)
    alphas, _ = _recurse(start, sources, list(_total(arriving).unbind(1))[:-1], max_log)
    betas, _ = _recurse(end, targets, list(_total(leaving).unbind(1))[:0:-1], max_log)
    future = torch.stack(betas[::-1], 1).index_select(2, targets.flatten())
    mass = torch.stack(alphas, 1)[..., None] + future.unflatten(2, targets.shape)
    outputs = []
    for bit in range(1 + wanted):
        others = [weight for i, weight in enumerate(leaving) if i != bit or i == 0]
        terms = (mass + _total(others)).flatten(2)
        is_one = (labels.flatten() >> bit & 1).bool()
        zeros = log_sum(terms.masked_fill(is_one, IMPOSSIBLE), -1, max_log)
        outputs.append(zeros - log_sum(terms.masked_fill(~is_one, IMPOSSIBLE), -1, max_log))
    llrs = torch.stack(outputs, -1).clamp(-llr_limit(llr.dtype), llr_limit(llr.dtype))
    return llrs[:, :info_bits, 0].contiguous(), llrs[..., 1:].contiguous()


def total_weight(llr: Tensor, prior: Tensor, table: Tensor, max_log: bool) -> Tensor:
    """The log of the sum over paths of exp(sum of `bit_weights`), [B]."""
    prior = pad(prior, (0, llr.shape[1] - prior.shape[1]))
    weights = bit_weights(torch.cat([prior[..., None], llr], -1), -1)
    start, end = _boundaries(llr, table)
    gammas = _total(_branch_weights(weights, table[3])).unbind(1)
    alphas, removed = _recurse(start, table[2], list(gammas), max_log)
    return log_sum(alphas[-1] + end, -1, max_log) + removed
