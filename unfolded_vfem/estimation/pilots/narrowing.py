"""Narrower priors, for slots whose noise lies below what the usual expansion leaves out."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ...channel.observation import Observation
from ...kernels.channel.thresholds import OfNarrowing
from ...kernels.library import is_plainly_none
from ..moments import power
from .channel_belief import ChannelFit
from .energy import pilot_energy, prior_divergence
from .grid_expansion import GridExpansion
from .groups import Group
from .noise_weights import stated_level
from .prior import NARROW_DELAYS, NARROW_DOPPLERS, ChannelPrior, Narrowing

_BELOW_THE_FLOOR = 0.5
_FINE = 1e-5  # an expansion that drops less gains nothing from a narrower prior's
_DOPPLER_MARGIN = 2.0  # over the shift that the pilots show
_WORSE_FIT = 2.0  # times what the usual prior leaves, from which a narrower one is refused
THRESHOLDS = OfNarrowing(_BELOW_THE_FLOOR, _FINE)

# The start for some of the batch's frames, under a narrower prior.
NarrowStart = Callable[[Tensor, Narrowing], ChannelFit]


def shown_level(fit: ChannelFit) -> Tensor:
    """Of the noise, from what the fit leaves of the pilots and without any floor, [B]."""
    misfit, fitted = fit.misfit()
    return misfit / (fit.fitted.counted - fitted).clamp(min=1)


def is_on_the_floor(fit: ChannelFit, given: Observation) -> Tensor:
    """Whether the fit takes the noise to be far more than it is, for its expansion's sake, [B]."""
    belief = fit.belief
    floor = _BELOW_THE_FLOOR * belief.dropped_power
    is_below = (belief.noise.level <= belief.least_noise) & (belief.resolution.dropped > _FINE)
    if given.noise_var is not None:
        is_below &= stated_level(given, belief.unit) < floor
    return is_below if is_plainly_none(is_below) else is_below & (shown_level(fit) < floor)


def _doppler_steps(fit: ChannelFit, turn: float) -> Tensor:
    """The last of NARROW_DOPPLERS that covers how far the channels move between the pilots, [B].

    Over d symbols, Jakes's spectrum moves a channel by (turn d)^2 / 2 of its power.
    """
    expansion = fit.expansion
    assert isinstance(expansion, GridExpansion)
    rows = torch.arange(expansion.shape[0], device=expansion.basis.device)
    rows = rows[expansion.offset_tables.pilot_rows.numbers]
    first, last = int(rows[0]), int(rows[-1])
    if last - first < 2:  # too close to show anything
        return torch.zeros_like(fit.belief.unit, dtype=torch.int64)
    basis = expansion.basis.unflatten(-1, expansion.shape)
    by_user = fit.belief.posterior.mean.unflatten(-1, (expansion.users, -1))
    moved = power(by_user @ (basis[:, last] - basis[:, first])).sum((1, 2, 3, 4))
    share = moved / power(by_user @ basis[:, first]).sum((1, 2, 3, 4))
    shown = _DOPPLER_MARGIN * (2 * share).sqrt() / (last - first)
    return (shown.unsqueeze(1) < turn * shown.new_tensor(NARROW_DOPPLERS[1:])).sum(1)


def _free_energy(fit: ChannelFit, usual_level: Tensor) -> Tensor:
    """Infinite where the fit leaves more of the pilots than the usual prior did."""
    belief = fit.belief
    level = belief.noise.level
    energy = prior_divergence(belief, adapt=True) + pilot_energy(fit.expansion, belief, level)
    is_worse = level > _WORSE_FIT * (usual_level + belief.least_noise)
    return energy.masked_fill(is_worse, torch.inf)


def narrowed(
    usual: ChannelFit, plain: Group, prior: ChannelPrior, start: NarrowStart
) -> Iterator[Group]:
    """Each frame under the narrower prior of least free energy, or as the `plain` group has it.

    `usual` is the whole batch's fit under the `prior`.
    """
    levels = shown_level(usual).detach()
    steps = plain.of(_doppler_steps(usual, prior.doppler_turn()))
    for step in steps.unique().tolist():
        (group,), _ = plain.parted(steps == step)
        frames = group.frames
        fits = [start(frames, Narrowing(delay, NARROW_DOPPLERS[step])) for delay in NARROW_DELAYS]
        with torch.no_grad():
            least, best = torch.stack([_free_energy(fit, levels[frames]) for fit in fits]).min(0)
        is_narrowed = least.isfinite()
        yield from group.parted(is_narrowed)[1]
        for index, fit in enumerate(fits):
            is_best = is_narrowed & (best == index)
            if is_best.any():
                yield from Group(frames, fit.as_observation(group.observation)).parted(is_best)[0]
