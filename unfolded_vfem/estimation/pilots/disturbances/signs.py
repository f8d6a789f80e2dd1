"""Quick looks at what the plain model leaves of a slot, for whether it needs the larger one."""

import torch
from torch import Tensor

from ....channel.observation import Observation
from ....kernels.separation.op import leftover
from ...moments import power
from ..channel_belief import ChannelBelief
from ..grid_expansion import GridExpansion
from ..options import Extras
from .discovery import CLEAR_SCORE, direction_scores
from .region import Region
from .spoiled import Energies, groupings, own_error, surprise

_CLEAR_SURPRISE = 20.0  # nats
_FAR_ABOVE = 1.5  # times the noise
_DOUBT = 4.0  # times their variance, which undecoded symbols may leave
_SLIP = 100.0  # times their mean variance: a failing decoder is sure of a few wrong ones
_ALLOWANCE = 5.0  # deviations, by which a level from few samples may be too low


def _stands_out(
    region: Region, energies: Tensor, antennas: int, noise: Tensor, slip: Tensor | float = 0.0
) -> Tensor:
    """Whether any place's or group's `energies` [B, C, S, F] are far above the `noise`, [B].

    A single place may have the energy `slip` more.
    """
    counts = region.by_row(region.counted[:, 0]) * antennas
    noise = _FAR_ABOVE * noise
    loudest = (energies.amax((1, 2, 3)) - slip) / (antennas * noise)
    scores = [surprise(loudest.clamp(min=1), antennas)]
    ratios = energies / noise.view(-1, 1, 1, 1)
    for sums, _ in groupings(region):
        count = sums(counts)
        ratio = sums(ratios) / count.clamp(min=1)
        scores.append(surprise(ratio.clamp(min=1), count).amax((1, 2, 3)))
    return torch.stack(scores).amax(0) > _CLEAR_SURPRISE


def _allowance(belief: ChannelBelief, pilots: Tensor) -> Tensor:
    return 1 + _ALLOWANCE / (pilots.sum() * belief.samples.shape[2]).sqrt()


@torch.no_grad()
def on_pilots(expansion: GridExpansion, belief: ChannelBelief, extras: Extras) -> Tensor:
    """After the plain start, [B]."""
    if extras.disturbs_all or not extras.looks_for_disturbances:
        return torch.full_like(belief.unit, extras.disturbs_all, dtype=torch.bool)
    pilots = Region.of_pilots(expansion)
    antennas = belief.samples.shape[2]
    sent = pilots.of(expansion.shifted(expansion.pilots[None], belief.ramps)).unsqueeze(2)
    rest = pilots.of(belief.samples) - (pilots.channels(belief.posterior.mean) * sent).sum(3)
    rest = rest * (pilots.of(belief.noise.weights) * pilots.counted).sqrt()
    energies = pilots.by_row(power(rest).sum(2))
    counted = pilots.by_row(pilots.counted[:, 0])
    seen = Energies(energies, counted * antennas, counted)
    error = own_error(belief)
    typical = seen.typical(seen.logarithms(error.view(-1, 1, 1, 1))).flatten()
    noise = typical * _allowance(belief, pilots.counted) + error
    scores = direction_scores(pilots, rest.unsqueeze(3), belief, pilots.free_share(belief))
    is_disturbed = _stands_out(pilots, energies, antennas, noise) | (scores > CLEAR_SCORE).any(1)
    most = belief.stated_level * _allowance(belief, pilots.counted) + error
    return is_disturbed | ((belief.stated_level > 0) & (belief.noise.level > most))


@torch.no_grad()
def on_data(
    expansion: GridExpansion,
    before: Observation,
    seen: Observation,
    symbols: tuple[Tensor, Tensor],
    extras: Extras,
) -> Tensor:
    """After the plain step went from `before` to `seen`, for `symbols` of these moments: [B]."""
    belief = seen.belief
    if extras.disturbs_all or not extras.looks_for_disturbances:
        return torch.full_like(belief.unit, extras.disturbs_all, dtype=torch.bool)
    assert before.uncertainty is not None
    level = belief.pilot_level * _allowance(belief, expansion.is_pilot) + own_error(belief)
    noise = level * belief.unit * belief.unit + before.uncertainty.variance.amax((1, 2))
    stated = seen.sample_noise()
    weights = stated.mean((1, 2), keepdim=True) / stated
    energies, doubts = leftover(seen.received, seen.response, *symbols, weights)
    unexplained = (energies - _DOUBT * doubts).clamp(min=0).unsqueeze(1)
    slot = Region.of_slot(expansion)
    on_bands = slot.by_row(expansion.spread_out(unexplained, None)[:, :, 0])
    return _stands_out(slot, on_bands, seen.received.shape[1], noise, _SLIP * doubts.mean(1))
