"""The order of a disturbed slot's moves, on the pilots and in each pass.

Slots part as soon as they need different moves, so none depends on what else its batch holds.
"""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from ....channel.records import where_frames, with_frames
from ....kernels.library import flagged_frames, has_values, is_surely_none
from ..channel_belief import ChannelFit
from ..groups import parted
from ..offsets.acquisition import searched_again
from ..offsets.tracking import refine_offsets
from ..options import AUTO
from .discovery import CLEAR_SCORE, direction_scores
from .fit import DisturbedFit

_MOST_TURNS = 8
_SETTLED = 0.4  # the rms move of the noise's logarithm, below which no further turn is taken
_DOMINANT = 10.0  # times the weakest user and the noise
_RISEN = 1.6  # times the pilots' noise, from which the data are searched for an interferer
_SPOILED_SHARE = 0.02  # of the places, likewise


def _most_interferers(fit: DisturbedFit) -> int:
    """With white noise, one fewer than the antennas can make any covariance."""
    chosen = fit.choices.extras.interferers
    return fit.belief.samples.shape[2] - 1 if chosen == AUTO else int(chosen)


def _log_variances(fit: DisturbedFit) -> Tensor:
    """Of the noise on the region, [B, C, 1, T]."""
    level = fit.belief.users.noise.level.view(-1, 1, 1, 1)
    return (level * fit.region.of(fit.belief.places)).detach().log()


def _solve(fit: DisturbedFit) -> ChannelFit:
    """On the pilots, the users' powers are found anew, as the disturbance may have hidden them."""
    if not fit.region.has_data:
        fit.restart_prior(least_power=fit.belief.users.noise.level)
    return fit.solve()


def _in_slots(fit: DisturbedFit, flags: Tensor, move: Callable[[DisturbedFit], object]) -> None:
    """Makes a move that changes no shape, in the flagged slots alone."""
    if is_surely_none(flags):
        return
    if has_values(flags) and flags.all():
        move(fit)
        return
    frames = flagged_frames(flags)
    part = fit.select(frames)
    move(part)
    users = fit.belief.users
    if (users.ramps is None) != (part.belief.users.ramps is None):
        for each in fit, part:
            each.set_users(each.belief.users._replace(ramps=each.ramps()))
    if has_values(flags):
        fit.belief = with_frames(fit.belief, part.belief, frames)
    else:  # all frames have moved
        fit.belief = where_frames(flags, part.belief, fit.belief)


def _settle(fit: DisturbedFit, turns: int = _MOST_TURNS) -> None:
    """After a solve: fits the variances, and takes another turn in the slots where they moved."""
    before = _log_variances(fit)
    fit.fit_variances()
    has_moved = (_log_variances(fit) - before).square().mean((1, 2, 3)) > _SETTLED**2
    if turns > 1:
        _in_slots(fit, has_moved, partial(_take_turns, turns=turns - 1))


def _take_turns(fit: DisturbedFit, turns: int = _MOST_TURNS) -> None:
    _solve(fit)
    _settle(fit, turns)


def _search_offsets(fit: DisturbedFit, users: ChannelFit) -> None:
    """In the pilots that the `users` were last fitted to."""
    if fit.choices.offsets:
        ramps = searched_again(users, fit.region.expansion)
        fit.set_users(users.belief._replace(ramps=ramps))


def _start_afresh(fit: DisturbedFit) -> None:
    """With the interferers taken out of the pilots. Until then they spoiled the users' channels."""
    _search_offsets(fit, fit.solve_users_afresh())
    _take_turns(fit)


def _check_offsets(fit: DisturbedFit) -> None:
    """A few loud places can feign offsets, under which a user would pass for an interferer."""
    _search_offsets(fit, _solve(fit))
    _take_turns(fit)


def _is_dominated(fit: DisturbedFit) -> Tensor:
    """Whether the interferers are so strong that a rough direction leaves much of them, [B]."""
    users = fit.belief.users
    return fit.belief.first_level > _DOMINANT * (users.noise.level + users.powers.amin(1))


def _presence(fit: DisturbedFit, residual: Tensor) -> Tensor:
    """Of another interferer in each band, [B, C]. It rises from zero to one past the threshold."""
    if fit.choices.extras.interferers != AUTO:
        return torch.ones_like(residual.real[:, :, 0, 0, 0])
    scores = direction_scores(fit.region, residual, fit.belief.users, fit.free_share())
    return (1 - CLEAR_SCORE * fit.factors.threshold / scores).clamp(min=0)


def _with_interferers(fit: DisturbedFit, most: int) -> Iterator[DisturbedFit]:
    """Adds one after the other while the residual shows any, until there are `most`."""
    if fit.belief.interferers.number >= most:
        yield fit
        return
    residual = fit.residual()
    presence = _presence(fit, residual)
    has_another = (presence > 0).any(1)
    growing, complete = parted(fit, has_another, DisturbedFit.select)
    yield from complete
    for part in growing:
        own = has_another if complete else slice(None)
        part.add_interferer(residual[own], presence[own])
        part.fit_variances()
        if part.region.has_data:
            _take_turns(part)
        else:
            _start_afresh(part)
            _in_slots(part, _is_dominated(part), _start_afresh)
        yield from _with_interferers(part, most)


def on_pilots(fit: DisturbedFit) -> Iterator[DisturbedFit]:
    """From the plain start."""
    _settle(fit)
    _in_slots(fit, fit.ramps().is_found, _check_offsets)
    for part in _with_interferers(fit, _most_interferers(fit)):
        if not part.belief.interferers.number:
            _search_offsets(part, _solve(part))
            _in_slots(part, part.ramps().is_found, _take_turns)
        part.restart_prior(least_power=None)
        if part.choices.adapt:
            part.adapt_prior()
        part.solve()
        users = part.belief.users
        part.set_users(users._replace(pilot_level=users.noise.level))
        yield part


@torch.no_grad()
def _data_show_another(fit: DisturbedFit) -> Tensor:
    """[B]. Only slots whose data have more noise than their pilots are searched."""
    users = fit.belief.users
    spoiled = (fit.belief.places > _RISEN).to(users.unit.dtype).mean((2, 3)).amax(1)
    is_suspect = (users.noise.level > _RISEN * users.pilot_level) | (spoiled > _SPOILED_SHARE)
    if is_surely_none(is_suspect):
        return is_suspect
    frames = flagged_frames(is_suspect)
    part = fit.select(frames)
    return is_suspect.index_copy(0, frames, (_presence(part, part.residual()) > 0).any(1))


def _solve_with_offsets(fit: DisturbedFit) -> None:
    """Symbols that count as spoiled may only be turned, so their excess is yet to explain."""
    users = fit.solve()
    if not fit.choices.offsets:
        return
    unspoiled = fit.belief.places.reciprocal().mean((1, 2, 3))
    users.belief = users.belief._replace(pilot_level=users.belief.pilot_level * unspoiled)
    refine_offsets(users, fit.region.expansion, fit.sent, fit.factors.data_weight)
    ramps = users.belief.ramps
    if ramps is not None:  # its own solve knows nothing of the interferers
        fit.set_users(fit.belief.users._replace(ramps=ramps))
        _in_slots(fit, ramps.is_found, DisturbedFit.solve)


def on_data(fit: DisturbedFit) -> Iterator[DisturbedFit]:
    """One pass."""
    if fit.choices.adapt:
        fit.adapt_prior()
    if not fit.belief.has_seen_data:  # or what the pilots left open would pass for noise
        _solve_with_offsets(fit)
    _settle(fit)
    parts = [fit]
    if fit.belief.interferers.number < _most_interferers(fit):
        growing, parts = parted(fit, _data_show_another(fit), DisturbedFit.select)
        for part in growing:
            # One a pass: symbols that were detected without it would pass for further ones.
            parts += _with_interferers(part, part.belief.interferers.number + 1)
    for part in parts:
        if part.belief.has_seen_data:
            _solve_with_offsets(part)
        else:
            part.solve()
        part.belief = part.belief._replace(has_seen_data=True)
        yield part
