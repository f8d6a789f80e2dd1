"""Moments and free energies of the two families of beliefs."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..channel.model import LinearModel
from ..channel.modulation import Modulation
from ..kernels.elementwise.op import soft_bits
from ..kernels.limits import LARGEST_INPUT
from .protocol import Energy


def symbol_moments(scheme: Modulation, llr: Tensor, backend: str = "auto") -> tuple[Tensor, Tensor]:
    """The mean and variance [B, D, T] of each real dimension, from bit LLRs [B, D, depth, T]."""
    means, variances = soft_bits(llr.movedim(2, 0), backend)
    if scheme.depth == 1:  # unlike unbind, squeeze costs nothing in the backward pass
        return scheme.moments([means.squeeze(0)], [variances.squeeze(0)])
    return scheme.moments(means.unbind(), variances.unbind())


def factorised_energy(model: LinearModel, means: Tensor, prior: Tensor) -> Energy:
    """For independent bits with `means`, against `prior` LLRs; both [B, D, depth, T]."""
    moments = model.modulation.moments(means.unbind(2), (1 - means * means).unbind(2))
    prior = prior.clamp(-LARGEST_INPUT, LARGEST_INPUT)
    divergence = torch.zeros_like(means)
    for sign in (1, -1):
        chance = (1 + sign * means) / 2
        divergence = divergence + chance * (
            chance.clamp(min=1e-30).log() - logsigmoid(sign * prior)
        )
    return Energy(model.misfit(*moments), divergence.sum((1, 2, 3)))


def gaussian_energy(model: LinearModel, mean: Tensor, variance: Tensor, *cavity: Tensor) -> Energy:
    """For the exact posterior of a Gaussian prior, whose marginals follow from the cavities."""
    shift, precision, log_det = cavity
    gain = variance * precision
    pull = (shift - precision * mean) / (1 + gain)
    move, explained = variance * pull, (gain / (1 + gain)).sum((1, 2))
    misfit = model.residual(mean + move).square().sum((1, 2)) + explained
    return Energy(misfit / 2, ((move * pull).sum((1, 2)) - explained + log_det.sum((1, 2))) / 2)
