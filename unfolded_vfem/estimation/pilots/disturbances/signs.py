"""Quick looks at what the plain model leaves of a slot, for whether it needs the larger one."""

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.weak import WeakIdKeyDictionary

from ....channel.observation import Observation
from ....kernels.channel.thresholds import OfLoudness
from ....kernels.library import has_values
from ....kernels.separation.op import leftover
from ...moments import power
from ..channel_belief import ChannelBelief
from ..grid_expansion import GridExpansion
from ..options import Extras
from .discovery import CLEAR_SCORE, direction_scores
from .region import Region
from .spoiled import FINEST, OWN_ERROR, Energies, own_error, surprise

_CLEAR_SURPRISE = 20.0  # nats
_FAR_ABOVE = 1.5  # times the noise
_DOUBT = 4.0  # times their variance, which undecoded symbols may leave
_SLIP = 100.0  # times their mean variance: a failing decoder is sure of a few wrong ones
_ALLOWANCE = 5.0  # deviations, by which a level from few samples may be too low
_GROUP_SIZES = WeakIdKeyDictionary()  # by a region's `counted`
THRESHOLDS = OfLoudness(_CLEAR_SURPRISE, _FAR_ABOVE, _DOUBT, _SLIP, _ALLOWANCE, OWN_ERROR, FINEST)


def _stands_out(
    region: Region, energies: Tensor, antennas: int, noise: Tensor, slip: Tensor | float = 0.0
) -> Tensor:
    """Whether any place's or group's `energies` [B, C, S, F] are far above the `noise`, [B].

    A single place may have the energy `slip` more.
    """
    loudest = (energies.amax((1, 2, 3)) - slip).unsqueeze(1)
    totals = torch.cat([loudest, _group_sums(region, energies)], 1)
    counts = antennas * _group_sizes(region)
    ratios = totals / (counts * (_FAR_ABOVE * noise).unsqueeze(1))
    return surprise(ratios.clamp(min=1), counts).amax(1) > _CLEAR_SURPRISE


def _group_sizes(region: Region) -> Tensor:
    """The places of a single one, and of each group: [1, 1 + groups]."""
    if region.counted in _GROUP_SIZES:
        return _GROUP_SIZES[region.counted]
    with torch.inference_mode(False):
        places = _group_sums(region, region.by_row(region.counted).transpose(0, 1))
        sizes = pad(places, (1, 0), value=1).clamp(min=1)
    return _GROUP_SIZES.setdefault(region.counted, sizes) if has_values(sizes) else sizes


def _group_sums(region: Region, values: Tensor) -> Tensor:
    """Over each symbol, subcarrier and resource block, from [B, C, S, F] to [B, groups]."""
    by_subcarrier = values.sum(2)
    by_block = (by_subcarrier.unsqueeze(2) @ region.blocks).squeeze(2)
    return torch.cat([values.sum(3), by_subcarrier, by_block], 2).flatten(1)


def _allowance(belief: ChannelBelief, expansion: GridExpansion) -> float:
    return 1 + _ALLOWANCE / (expansion.pilot_count * belief.samples.shape[2]) ** 0.5


@torch.no_grad()
def on_pilots(expansion: GridExpansion, belief: ChannelBelief, extras: Extras) -> Tensor:
    """After the plain start, [B]."""
    if extras.disturbs_all or not extras.looks_for_disturbances:
        return torch.full_like(belief.unit, extras.disturbs_all, dtype=torch.bool)
    pilots = Region.of_pilots(expansion)
    antennas = belief.samples.shape[2]
    _, rest = pilots.pilots_and_rest(belief.samples, belief)
    rest = rest * (pilots.of(belief.noise.weights) * pilots.counted).sqrt()
    energies = pilots.by_row(power(rest).sum(2))
    counted = pilots.by_row(pilots.counted[:, 0])
    seen = Energies(energies, counted * antennas, counted)
    error = own_error(belief)
    typical = seen.typical(seen.logarithms(error.view(-1, 1, 1, 1))).flatten()
    allowance = _allowance(belief, expansion)
    noise = typical * allowance + error
    scores = direction_scores(pilots, rest.unsqueeze(3), belief, pilots.free_share(belief))
    is_disturbed = _stands_out(pilots, energies, antennas, noise) | (scores > CLEAR_SCORE).any(1)
    most = belief.stated_level * allowance + error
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
    level = belief.pilot_level * _allowance(belief, expansion) + own_error(belief)
    noise = level * belief.unit * belief.unit + before.uncertainty.variance.amax((1, 2))
    stated = seen.sample_noise()
    weights = stated.mean((1, 2), keepdim=True) / stated
    energies, doubts = leftover(seen.received, seen.response, *symbols, weights)
    unexplained = energies.sub(doubts, alpha=_DOUBT).clamp_(min=0).unsqueeze(1)
    slot = Region.of_slot(expansion)
    on_bands = slot.by_row(expansion.spread_out(unexplained, None)[:, :, 0])
    return _stands_out(slot, on_bands, seen.received.shape[1], noise, _SLIP * doubts.mean(1))
