"""Follows each user's phase through a slot, and refines its offsets with the decoded data."""

import torch
from torch import Tensor

from ....kernels.library import flagged_frames, is_surely_none
from ..channel_belief import ChannelFit, FittedSamples
from ..grid_expansion import GridExpansion
from ..residual import SlotSymbols
from .ramps import Ramps, from_middle
from .search import RampSearch, UserSamples
from .wander import Walk, followed

CLEAR_GAIN = 12.0  # nats: the least evidence for which a slot is taken to have offsets
SUSPECT_MISFIT = 1.2  # of the data over the pilots, from which the phases are looked at
# Of that excess, the share that phases must explain. Doppler spread differs between the antennas
# and the paths, and so leaves less to a common phase.
_EXPLAINED_SHARE = 0.6
# Radians at the slot's edge, by which settled ramps still move. The expansion has more room for
# a ramp over frequency.
_SETTLED_IN_TIME = 0.03
_SETTLED_IN_FREQUENCY = 0.2


def phase_evidence(fit: ChannelFit, samples: UserSamples, misfit: Tensor) -> Tensor:
    """The correlations that `followed` takes. All of the fit's `misfit_level` counts as noise."""
    level = torch.maximum(misfit, fit.belief.noise.level)
    correlations = samples.correlations() / level.view(-1, 1, 1)
    if isinstance(samples.rows.numbers, slice):
        return correlations
    zeros = correlations.new_zeros(*correlations.shape[:2], samples.rows.total)
    return zeros.index_copy(-1, samples.rows.numbers, correlations)


def with_walk(ramps: Ramps, walk: Walk) -> Ramps:
    """The walk's drift becomes part of the carrier offset, and its mean part of the channel."""
    symbols = walk.mean.shape[-1]
    drift = (walk.mean[..., -1] - walk.mean[..., 0]) / max(symbols - 1, 1)
    wander = walk.mean - drift.unsqueeze(-1) * from_middle(symbols, drift)
    return ramps._replace(
        per_symbol=ramps.per_symbol + drift,
        wander=wander - wander.mean(-1, keepdim=True),
        wander_variance=walk.variance,
    )


def _needed_gain(fit: ChannelFit, misfit: Tensor) -> Tensor:
    """The evidence, [B], from which the users' phases wander clearly."""
    excess = (1 - fit.belief.pilot_level / misfit).clamp(min=0) * fit.fitted.counted
    return CLEAR_GAIN + _EXPLAINED_SHARE * excess


def _greatest_gain(correlations: Tensor) -> Tensor:
    """That of a free phase in each symbol, [B]. It takes a small part of a walk's time."""
    correlations = correlations.detach()
    return (correlations.abs() * correlations.angle().square()).sum((1, 2))


def _has_moved(old: Ramps, new: Ramps, shape: tuple[int, int]) -> Tensor:
    """Whether a ramp's phase at the edge of the slot has changed much, or one wanders, [B]."""
    symbols, width = shape
    in_time = (new.per_symbol - old.per_symbol).abs() * symbols / 2
    in_frequency = (new.per_subcarrier - old.per_subcarrier).abs() * width / 2
    moves = (in_time > _SETTLED_IN_TIME) | (in_frequency > _SETTLED_IN_FREQUENCY)
    return moves.any(1) | (new.wander_variance > 0).flatten(1).any(1)


def may_have_moved(fit: ChannelFit) -> Tensor:
    """The slots that `refine_offsets` looks at, [B]."""
    is_suspect = fit.misfit_level() > SUSPECT_MISFIT * fit.belief.pilot_level
    return is_suspect if fit.belief.ramps is None else is_suspect | fit.belief.ramps.is_moving


def refine_offsets(
    fit: ChannelFit, expansion: GridExpansion, sent: SlotSymbols, data_weight: Tensor | None
) -> bool:
    """After a solve on the symbols `sent`. Returns whether any slot got new offsets and a solve."""
    is_suspect = may_have_moved(fit)
    frames = flagged_frames(is_suspect)
    if not len(frames):
        return False
    part = fit.select(frames)
    misfit = part.misfit_level()
    sent = sent.select(frames)
    rows = expansion.offset_tables.all_rows
    samples = UserSamples.of(part, expansion, sent.mean, rows, cancel=True)
    old = part.belief.ramps or expansion.no_ramps(part.belief.unit)
    correlations = phase_evidence(part, samples, misfit)
    needed = _needed_gain(part, misfit)
    changes = is_suspect[frames] & (old.is_found | (_greatest_gain(correlations) > needed))
    if is_surely_none(changes):
        return False
    walk = followed(correlations, old.wander)
    changes = changes & (old.is_found | (walk.log_evidence.sum(1) > needed))
    if is_surely_none(changes):
        return False
    search = RampSearch(part, expansion, part.belief.centre, samples)
    new = search.with_better_carrier(search.with_better_delay(with_walk(old, walk)))
    new = new._replace(is_found=changes, is_moving=_has_moved(old, new, expansion.shape))
    part.set_ramps(new.where(changes, old))
    part.fitted = FittedSamples.of_symbols(expansion, part.belief, sent, data_weight)
    part.solve()
    fit.set_ramps(fit.belief.ramps or expansion.no_ramps(fit.belief.unit))
    fit.take_solution(part, frames)
    return True
