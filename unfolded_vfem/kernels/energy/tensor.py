"""The terms in plain torch. All tensors are [B, rows, T, 1]."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..limits import LARGEST_INPUT

LEAST_CHANCE = 1e-30


def misfit_tensor(
    gram: Tensor, matched: Tensor, mean: Tensor, variance: Tensor, _: str
) -> tuple[Tensor]:
    """E x'J x / 2 - x'b for each symbol, in float64, from J [B, D D, T, 1] and b."""
    gram = gram.unflatten(1, (mean.shape[1], -1))
    mean = mean.double()
    field = (gram * mean.unsqueeze(1)).sum(2) / 2 - matched
    spread = gram.diagonal(0, 1, 2).movedim(-1, 1) * variance / 2
    return ((field * mean + spread).sum(1, keepdim=True),)


def _summed(values: Tensor) -> Tensor:
    return values.sum(2, keepdim=True, dtype=torch.float64)


def gaussian_terms_tensor(
    mean: Tensor, variance: Tensor, shift: Tensor, precision: Tensor, _: str
) -> tuple[Tensor, Tensor]:
    """A prior N(mean, variance) times a cavity: its mean, and two sums over time in float64.

    They are of the share of the variance that the cavity removes, and of the mean's squared move
    over the variance.
    """
    gain = variance * precision
    pull = (shift - precision * mean) / (1 + gain)
    move = variance * pull
    return mean + move, _summed(torch.cat([gain / (1 + gain), move * pull], 1))


def divergence_tensor(means: Tensor, prior: Tensor, _: str) -> tuple[Tensor]:
    """KL(a bit with this mean || one with these LLRs), summed over time in float64."""
    prior = prior.clamp(-LARGEST_INPUT, LARGEST_INPUT)
    divergence = torch.zeros_like(means)
    for sign in (1, -1):
        chance = (1 + sign * means) / 2
        surprise = chance.clamp(min=LEAST_CHANCE).log() - logsigmoid(sign * prior)
        divergence = divergence + chance * surprise
    return (_summed(divergence),)
