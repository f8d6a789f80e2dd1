"""Signs that a slot's channel lies outside its prior."""

import warnings
from functools import cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from scipy import special
from torch import Tensor

from ...channel.grid import OFDMGrid
from ...channel.observation import Observation
from ...kernels.channel.thresholds import OfPaths
from ...kernels.constants import making_tables
from ...kernels.library import has_values, is_plainly_none
from ...kernels.separation.op import leftover
from ..base import SoftSymbols
from ..moments import power
from .channel_belief import ChannelBelief, ChannelFit
from .disturbances.fit import DisturbedBelief
from .grid_expansion import GridExpansion
from .groups import MixedBelief
from .noise_weights import stated_level
from .offsets.search import UserSamples

MISFIT = (
    "the channel does not fit the prior, so bits may be lost: its delay spread or Doppler shift is "
    "too large, or its offsets are beyond what the pilots can show. Widen the prior (max_delay, "
    "max_doppler) or synchronise better, and check the grid's pilots and subcarrier_spacing"
)
_FALSE_ALARM = 1e-8  # for each delay that is looked at
_HARMFUL_SHARE = 0.03  # of the weakest user's power
_OVER_UNRESOLVED = 10.0
_PILOT_MISFIT = 2.0  # over a stated noise
_DATA_MISFIT = 3.0  # over the noise and the channel's uncertainty
_ADDED_SHARE = 0.5  # of the samples' power, which fading within a slot seldom adds
THRESHOLDS = OfPaths(_HARMFUL_SHARE, _OVER_UNRESOLVED, _PILOT_MISFIT)


def warn_of_misfit() -> None:
    """From one place, so that Python shows it once."""
    warnings.warn(MISFIT, stacklevel=1)


@cache
def _largest_share(pilots: int, spectra: int) -> float:
    """Of white noise at one delay, in a sum of `spectra` periodograms of so many `pilots` each."""
    if pilots < 2:
        return 1.0
    return float(special.betaincinv(spectra, spectra * (pilots - 1), 1 - _FALSE_ALARM))


class PathLimits(NamedTuple):
    """What white noise can do to the spectrum of each user's pilots."""

    energies: Tensor  # of the pilots, [C, K, rows, F]
    is_full: Tensor  # [C, K, rows, 1]; a few tones show no delays
    pilots: Tensor  # in the fullest row, [K]
    shares: Tensor  # the most at one delay, [K]

    @classmethod
    def of(cls, expansion: GridExpansion) -> "PathLimits":
        if expansion not in _PATH_LIMITS:
            with making_tables():
                _PATH_LIMITS[expansion] = cls._made(expansion)
        return _PATH_LIMITS[expansion]

    @classmethod
    def _made(cls, expansion: GridExpansion) -> "PathLimits":
        energies = power(expansion.offset_tables.pilot_rows.of(expansion.pilots, expansion.shape))
        counts = (energies > 0).sum(-1, keepdim=True)
        is_full = 2 * counts > counts.amax((0, 2), keepdim=True)
        pilots = counts.amax((0, 2, 3))
        shares = map(_largest_share, pilots.tolist(), is_full.sum((0, 2, 3)).tolist())
        return cls(energies, is_full, pilots, energies.new_tensor(list(shares)))


_PATH_LIMITS = WeakKeyDictionary[GridExpansion, PathLimits]()


@torch.no_grad()
def power_left_out(fit: ChannelFit, given: Observation, also: Tensor) -> Tensor | None:
    """That of a path which the prior leaves out, [B]; or None if no slot has one.

    It looks at the slots whose fit to the pilots leaves enough to matter, and `also` at these.
    That needs the samples' values, and so waits for the device.
    """
    belief = fit.belief
    if not has_values(belief.samples):
        return None
    level = fit.misfit_level()
    is_suspect = _leaves_much(belief, level, given) | also
    if not is_suspect.any():
        return None
    assert isinstance(fit.expansion, GridExpansion)
    shares = _share_of_a_path(fit if is_suspect.all() else fit.select(is_suspect), fit.expansion)
    if not shares.any():
        return None
    return level * torch.zeros_like(level).masked_scatter(is_suspect, shares)


def _leaves_much(belief: ChannelBelief, level: Tensor, given: Observation) -> Tensor:
    is_harmful = _is_harmful(belief, level)
    if given.noise_var is None:
        return is_harmful
    return is_harmful & (level > _PILOT_MISFIT * stated_level(given, belief.unit))


@torch.no_grad()
def may_have_path(fit: ChannelFit, expansion: GridExpansion, given: Observation) -> Tensor:
    """The slots that `power_left_out` could find, [B], without a wait."""
    is_suspect = _leaves_much(fit.belief, fit.misfit_level(), given)
    if given.noise_var is not None:  # few are suspect, so the spectrum can wait
        return is_suspect
    return is_suspect & (_share_of_a_path(fit, expansion) > 0)


def warn_of_paths_left_out(fit: ChannelFit, given: Observation, has_path: Tensor) -> None:
    """If those of the slots that have one, [B], are strong enough to matter."""
    left_out = power_left_out(fit, given, torch.zeros_like(has_path))
    if left_out is not None and (has_path & _is_harmful(fit.belief, left_out)).any():
        warn_of_misfit()


def _share_of_a_path(fit: ChannelFit, expansion: GridExpansion) -> Tensor:
    """The most that one delay holds of what a fit leaves of a user's pilots, [B].

    It is zero where noise could do the same. The antennas count as one draw of that, because an
    interferer is the same at all of them.
    """
    rows = expansion.offset_tables.pilot_rows
    samples = UserSamples.of(fit, expansion, expansion.pilots[None], rows, cancel=True)
    assert samples.channel is not None
    energies, is_full, pilots, limits = PathLimits.of(expansion)
    weights = rows.of(fit.fitted.weights, expansion.shape).unsqueeze(2) * energies.unsqueeze(2)
    fitted = weights * samples.channel
    # Without any multiple of the fitted channel, which a loud disturbance would have shrunk.
    gains = (samples.matched * fitted.conj()).sum(-1, keepdim=True)
    gains = gains / power(fitted).sum(-1, keepdim=True).clamp(min=1e-30)
    rest = (samples.matched - gains * fitted) * is_full.unsqueeze(2)
    spectrum = power(torch.fft.fft(rest, 2 * expansion.shape[1])).sum((1, 3, 4))
    shares = spectrum.amax(-1) / (spectrum.mean(-1) * pilots)
    return shares.where(shares > limits, 0).amax(1)


def _is_harmful(belief: ChannelBelief, level: Tensor) -> Tensor:
    """Whether a misfit of this `level` is more than the expansion's tolerance, and matters."""
    return level > _harmful_level(belief)


def _harmful_level(belief: ChannelBelief) -> Tensor:
    return torch.maximum(
        _OVER_UNRESOLVED * belief.unresolved, _HARMFUL_SHARE * belief.powers.amin(1)
    )


class _Promise(NamedTuple):
    """What the plain fit to a slot's pilots leads one to expect of its data, [B] in their units."""

    noise: Tensor
    harmful: Tensor  # the least misfit that matters

    @classmethod
    def of(cls, belief: object) -> "_Promise":
        if isinstance(belief, MixedBelief):
            by_belief = zip(*map(cls.of, belief.beliefs), strict=True)
            return cls._make(torch.stack(x).gather(0, belief.choice[None])[0] for x in by_belief)
        if isinstance(belief, DisturbedBelief):
            belief = belief.users._replace(pilot_level=belief.first_level)
        assert isinstance(belief, ChannelBelief)
        scale = belief.unit * belief.unit
        return cls(belief.pilot_level * scale, _harmful_level(belief) * scale)


def contradicts_data(current: Observation, symbols: SoftSymbols) -> Tensor:
    """Whether the detector's `symbols` leave far more of the data than the pilots promised, [B].

    A disturbance does that too. But it leaves most symbols alone, or adds to the samples' power.
    """
    assert current.uncertainty is not None
    promise = _Promise.of(current.belief)
    expected = promise.noise + current.uncertainty.variance.mean((1, 2))
    limit = torch.maximum(_DATA_MISFIT * expected, promise.harmful)
    shares = torch.full_like(limit, 1 / current.received.shape[1]).view(-1, 1, 1)
    levels, _ = leftover(current.received, current.response, symbols.mean, symbols.variance, shares)
    level = levels.mean(1)
    is_suspect = level > limit
    if is_plainly_none(is_suspect):
        return is_suspect
    is_everywhere = levels.median(1).values > torch.maximum(expected, level / 10)
    return is_suspect & is_everywhere & ~adds_power(current)


def adds_power(current: Observation) -> Tensor:
    """Whether the data's samples are far stronger than the pilots', for equal power sent: [B]."""
    grid = current.layout
    assert isinstance(grid, OFDMGrid) and current.pilots is not None
    sent = power(grid.pilots).sum().item() / len(grid.pilot_places) / grid.users
    of_pilots = power(current.pilots.received).mean((1, 2)) / sent
    return power(current.received).mean((1, 2)) > (1 + _ADDED_SHARE) * of_pilots
