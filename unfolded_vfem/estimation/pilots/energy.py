"""A channel belief's terms of the free energy, each [B]. For real samples they count half."""

import math

from torch import Tensor

from .channel_belief import ChannelBelief, pilot_evidence
from .expansion import Expansion
from .gaussian_belief import inner


def prior_divergence(belief: ChannelBelief, *, adapt: bool) -> Tensor:
    """KL(belief || prior), and the cost of adapting the prior."""
    prior = belief.prior
    total = belief.posterior.divergence(prior)
    if not adapt:
        return total
    log_ratio = prior.log_det - belief.centre.log_det
    size = belief.posterior.mean.shape[-1]
    adaptation = inner(prior.precision, belief.centre.covariance) + log_ratio - size
    return total + belief.weight * adaptation


def pilot_energy(expansion: Expansion, belief: ChannelBelief, level: Tensor) -> Tensor:
    """E -log p(the pilots' samples), for a noise of this `level` in the belief's units."""
    noise = belief.noise
    evidence = pilot_evidence(expansion, belief.samples, noise, belief.ramps)
    misfit = belief.posterior.misfit(evidence, expansion.kinds)
    parts = 2 if belief.samples.is_complex() else 1
    counted = expansion.is_pilot
    unscaled = level * belief.unit * belief.unit
    variances = unscaled.view(-1, 1, 1, 1) / noise.weights.where(counted > 0, 1)
    logs = ((2 * math.pi / parts * variances).log() * counted).sum((1, 2, 3))
    return misfit / level + belief.posterior.copies * logs
