"""What the detector, the free energy and the caller get from a disturbed slot's belief."""

import math

import torch
from torch import Tensor

from ....channel.grid import PRB
from ....channel.observation import Observation
from ....channel.records import ChannelUncertainty, Disturbances, NoiseShape
from ....kernels.whitening.tensor import without_interferers
from ...moments import power
from ..channel_belief import ChannelEstimate
from ..grid_expansion import GridExpansion
from ..residual import block_sums
from .fit import DisturbedBelief
from .interferers import Interferers
from .region import Region

_LEAST_SHARE = 0.02  # of a band's interference; a weaker one only mends another's channel


def as_observation(
    expansion: GridExpansion, current: Observation, belief: DisturbedBelief
) -> Observation:
    """With the belief's channel, its uncertainty, and the shape of its noise."""
    slot = Region.of_slot(expansion)
    users = belief.users
    gains = belief.antennas.sqrt()[:, None, :, None]
    unscaled = users._replace(posterior=users.posterior._replace(mean=users.posterior.mean * gains))
    seen = ChannelEstimate(expansion, current, unscaled).as_observation(current)
    assert seen.uncertainty is not None
    unit = users.unit.view(-1, 1, 1)
    antennas = belief.antennas.unsqueeze(-1)
    interferers = belief.interferers._replace(
        mean=belief.interferers.mean * gains * unit[..., None]
    )
    errors = expansion.of_data(interferers.error_variance(slot)) * unit * unit
    factors = expansion.of_data(belief.places) * antennas
    return seen.replace(
        uncertainty=ChannelUncertainty((seen.uncertainty.variance + errors) * antennas),
        noise_shape=NoiseShape(factors, interferers.data_columns(slot)),
        disturbances=_found(slot, belief, interferers),
        belief=belief,
    )


@torch.no_grad()
def _found(slot: Region, belief: DisturbedBelief, interferers: Interferers) -> Disturbances:
    """For `interferers` in the samples' own units."""
    expansion = slot.expansion
    users = belief.users
    powers = interferers.received_powers(slot)
    totals = powers.sum(-1)
    noise = (users.noise.level * users.unit * users.unit).view(-1, 1, 1)
    is_audible = slot.cell_sums(powers).amax((3, 4)) > PRB * noise
    counts = (is_audible & (totals > _LEAST_SHARE * totals.sum(2, keepdim=True))).sum(-1)
    return Disturbances(
        interferers=counts.amax(1),
        interference=_block_means(expansion.on_grid(powers.sum(2))) / belief.antennas.shape[1],
        antenna_noise=belief.antennas.detach(),
        place_noise=expansion.on_grid(belief.places.detach())[:, 0],
    )


def _block_means(values: Tensor) -> Tensor:
    """From [..., F] to [..., resource blocks], of which the last may be narrower."""
    return block_sums(values) / block_sums(values.new_ones(values.shape[-1]))


def disturbed_energy(expansion: GridExpansion, belief: DisturbedBelief, level: Tensor) -> Tensor:
    """E -log p(the pilots' samples), and KL(belief || prior) of the interferers' channels, [B].

    Their symbols are integrated out, and their channels' errors count as noise. Its `level` is in
    the belief's units.
    """
    pilots = Region.of_pilots(expansion)
    users = belief.users
    weights = pilots.of(users.noise.weights).where(pilots.counted > 0, 1)
    variances = level.view(-1, 1, 1, 1) / weights + belief.interferers.error_variance(pilots)
    variances = variances.expand(-1, -1, belief.samples.shape[2], -1)
    scale = (variances.rsqrt() * pilots.counted).unsqueeze(3)
    sent, rest = pilots.pilots_and_rest(belief.samples, users)
    interferers = belief.interferers.columns(pilots) * scale
    white, log_det = without_interferers(rest.unsqueeze(3) * scale, interferers)
    kept, _ = without_interferers(interferers, interferers)
    freedom = 1 - power(kept).sum(3)
    errors = (pilots.variances(users.posterior.blocks) * power(sent)).sum(3)
    scales = (belief.antennas * users.unit.square().unsqueeze(1))[:, None, :, None]
    terms = freedom * errors / variances + (math.pi * variances * scales).log()
    total = power(white).sum((2, 3)) + log_det[:, :, 0, 0] + (terms * pilots.counted).sum(2)
    return total.sum((1, 2)) + belief.interferers.divergence
