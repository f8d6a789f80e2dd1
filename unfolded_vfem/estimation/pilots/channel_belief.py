"""What the channel step keeps between passes, and its way into an observation."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...channel.observation import Observation
from ..moments import power
from .expansion import Expansion
from .gaussian_belief import Evidence, Posterior, Prior, trace
from .noise_models import Noise, Residual, shaped_noise


class ChannelBelief(NamedTuple):
    """What `ChannelEM` keeps in an observation's `belief`. It is scaled by 1 / `unit`."""

    unit: Tensor  # [B]
    samples: Tensor  # [B, C, N, T]
    centre: Prior  # which `prior` adapts from
    weight: Tensor  # of `centre`, in draws, [B]
    least_noise: Tensor  # [B]
    noise: Noise
    prior: Prior
    posterior: Posterior


def unit_of(given: Observation) -> Tensor:
    """The pilots' samples' root mean square, [B]."""
    samples = given.pilot_received.detach()
    energy = power(samples.to(torch.promote_types(samples.dtype, torch.float64))).mean((1, 2))
    if given.noise_var is not None:
        energy = torch.maximum(energy, given.sample_noise().detach().mean((1, 2)) / 100)
    return energy.where(energy > 0, 1).sqrt().to(given.amplitudes.dtype)


def pilot_evidence(expansion: Expansion, samples: Tensor, noise: Noise) -> Evidence:
    design = expansion.pilot_design
    weights = expansion.of_pilots(noise.weights * expansion.is_pilot)
    samples = noise.turned(expansion.of_pilots(samples))
    gram = (design.mH.unsqueeze(1) * weights[:, :, :, None, None]) @ design.unsqueeze(1)
    weighted = samples * weights
    matched = weighted @ design.conj().transpose(1, 2).flatten(2)
    return Evidence(gram, matched, samples, weighted)


def with_shaped_noise(
    model: str,
    current: Observation,
    belief: ChannelBelief,
    expansion: Expansion,
    symbols: tuple[Tensor, Tensor],
    counted: Tensor,
) -> Observation:
    known = (belief.posterior, belief.noise)
    scales = (belief.unit, belief.least_noise)
    residual = Residual.of(expansion, belief.samples, known, symbols, counted)
    return current.replace(**shaped_noise(model, residual, expansion, belief.noise, scales))


def with_belief(
    given: Observation, current: Observation, belief: ChannelBelief, expansion: Expansion
) -> Observation:
    """`current` with the belief's channel, error variance and level of noise."""
    unit = belief.unit.view(-1, 1, 1)
    noise = belief.noise
    posterior = belief.posterior
    changes = expansion.with_channel(given, noise.turned_back(posterior.mean) * unit[..., None])
    dropped = expansion.dropped * trace(belief.centre.covariance).sum(1).view(-1, 1, 1)
    error = expansion.of_data(expansion.power(posterior.blocks.sum(3))) + dropped
    factor = noise.level.view(-1, 1, 1) * unit * unit / current.sample_noise().mean((1, 2), True)
    changes["noise_var"] = (current.sample_noise() * factor).view(current.known_noise().shape)
    if current.pilot_noise is not None:
        changes["pilot_noise"] = current.pilot_noise * factor
    error = error * unit * unit
    return current.replace(**changes, channel_var=error, error_axes=noise.axes, belief=belief)
