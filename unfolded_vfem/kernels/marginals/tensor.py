"""Bit LLRs from the log-likelihoods of all bit patterns."""

import torch
from torch import Tensor

from ..trellis.tensor import bit_weights


def relative_weights(metric: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """exp(metric - peak), and the peak. Terms too small to count are kept from going denormal."""
    peak = metric.detach().amax(dim, keepdim=True)
    return (metric - peak).clamp(min=-55).exp(), peak


def _merge(metric: Tensor, dim: int, max_log: bool) -> Tensor:
    if max_log:
        return metric.amax(dim)
    weights, peak = relative_weights(metric, dim)
    return weights.sum(dim).log() + peak.squeeze(dim)


def pattern_weights(prior: Tensor) -> Tensor:
    """Log-weights [..., 2^n, T] of the patterns of n bits with LLRs [..., n, T], bit 0 leading."""
    first, *others = bit_weights(prior, -2).unbind(-3)
    for weights in others:
        first = (first.unsqueeze(-2) + weights.unsqueeze(-3)).flatten(-3, -2)
    return first


def extrinsic_llrs(metric: Tensor, prior: Tensor, max_log: bool = False) -> Tensor:
    """Each bit's LLR [..., n, T] from `metric` [..., 2^n, T] and the other bits' priors.

    Summing out one half of the bits for the other takes about two passes over the patterns instead
    of n, and never adds a bit's own prior, which may be infinite.
    """
    bits = prior.shape[-2]
    if bits == 1:
        return metric[..., :1, :] - metric[..., 1:, :]
    high = prior[..., : bits // 2, :]
    low = prior[..., bits // 2 :, :]
    grid = metric.unflatten(-2, (1 << bits // 2, -1))
    of_high = _merge(grid + pattern_weights(low).unsqueeze(-3), -2, max_log)
    of_low = _merge(grid + pattern_weights(high).unsqueeze(-2), -3, max_log)
    return torch.cat(
        [extrinsic_llrs(of_high, high, max_log), extrinsic_llrs(of_low, low, max_log)], -2
    )


def expected_and_total(metric: Tensor, prior: Tensor, max_log: bool) -> Tensor:
    """The posterior mean of `metric` [..., 2^n, T] and the log of its weighted sum: [..., 2, T]."""
    weights = metric + pattern_weights(prior)
    if max_log:
        total, best = weights.max(-2, keepdim=True)
        return torch.cat([metric.gather(-2, best), total], -2)
    return torch.stack([(weights.softmax(-2) * metric).sum(-2), weights.logsumexp(-2)], -2)
