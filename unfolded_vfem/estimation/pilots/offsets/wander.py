"""A phase that wanders from symbol to symbol, as a random walk of unknown speed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from .ramps import phasors

# The deviations of a step that are tried, in radians. The first stands for no walk at all.
_DEVIATIONS = (1e-6, 0.004, 0.008, 0.016, 0.032, 0.064, 0.128, 0.256)
_LEAST_GAIN = 4.0  # nats, below which a user's phase is taken to stand still
_WINDOW = 5  # symbols


class Walk(NamedTuple):
    mean: Tensor  # [..., S]
    variance: Tensor  # [..., S]
    log_evidence: Tensor  # [...], up to a constant


def _earlier(values: Tensor, distance: int, filler: float = 0.0) -> Tensor:
    return pad(values[..., :-distance], (distance, 0), value=filler)


def _later(values: Tensor, distance: int, filler: float = 0.0) -> Tensor:
    return pad(values[..., distance:], (0, distance), value=filler)


def smoothed(phases: Tensor, precisions: Tensor, step_variance: Tensor) -> Walk:
    """The posterior of a random walk x with a free start, given phases = x + noise, [..., S].

    Its precision matrix is tridiagonal. Cyclic reduction solves that in log2(S) rounds, each of
    which ties a symbol to those twice as far away. Keeping the diagonal as `own` plus the two ties
    avoids every subtraction, so float32 is enough.
    """
    count = phases.shape[-1]
    weighted = precisions * phases
    right_side, own, tie = torch.broadcast_tensors(weighted, precisions, 1 / step_variance)
    back = _earlier(tie, 1)
    ahead = _later(tie, 1)
    log_det = torch.zeros_like(own[..., 0])
    for distance in (1 << level for level in range(count.bit_length())):
        diagonal = own + back + ahead
        log_det = log_det + diagonal[..., distance - 1 :: 2 * distance].log().sum(-1)
        if distance == count:
            break
        from_back = back / _earlier(diagonal, distance, 1.0)
        from_ahead = ahead / _later(diagonal, distance, 1.0)
        own = own + from_back * _earlier(own, distance) + from_ahead * _later(own, distance)
        passed_on = from_back * _earlier(right_side, distance)
        right_side = right_side + passed_on + from_ahead * _later(right_side, distance)
        back = from_back * _earlier(back, distance)
        ahead = from_ahead * _later(ahead, distance)
    mean = right_side / own
    of_steps = (count - 1) * step_variance[..., 0].log()
    return Walk(mean, 1 / own, ((weighted * mean).sum(-1) - log_det - of_steps) / 2)


def _unwrapped(correlations: Tensor) -> Tensor:
    """Their angles, each within half a turn of a running mean, which noise seldom makes slip."""
    parts = torch.view_as_real(correlations.detach()).flatten(0, 1).mT
    means = avg_pool1d(parts, _WINDOW, 1, _WINDOW // 2)
    angles = torch.atan2(means[:, 1], means[:, 0]).view(correlations.shape)
    steps = (angles - _earlier(angles, 1) + math.pi) % (2 * math.pi) - math.pi
    guide = steps.cumsum(-1)
    return guide + (correlations * phasors(-guide)).angle()


def followed(correlations: Tensor, wander: Tensor) -> Walk:
    """The likeliest walk, with its evidence over that of a phase which stands still.

    Args:
        correlations: [B, K, S]. Turning a symbol by a further x has the log-likelihood
            2 Re(correlation exp(-j x)).
        wander: the phases by which the symbols are turned already.
    """
    is_heard = correlations.detach().abs() > 1e-6
    correlations = correlations.where(is_heard, 1e-6)
    precisions = 2 * correlations.abs()
    phases = wander + _unwrapped(correlations)
    usual = (precisions * phases).sum(-1, keepdim=True) / precisions.sum(-1, keepdim=True)
    variances = wander.new_tensor(_DEVIATIONS).square().view(-1, 1, 1, 1)
    walks = smoothed(phases - usual, precisions, variances)
    gain, best = (walks.log_evidence - walks.log_evidence[0]).max(0)
    moves = (gain > _LEAST_GAIN).unsqueeze(-1)
    chosen = best[None, ..., None].expand(-1, -1, -1, wander.shape[-1])
    mean = walks.mean.gather(0, chosen)[0] + usual
    return Walk(mean.where(moves, 0), walks.variance.gather(0, chosen)[0].where(moves, 0), gain)
