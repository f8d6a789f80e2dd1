"""Signs that a slot's channel lies outside its prior."""

import warnings
from functools import cache

import torch
from scipy import special
from torch import Tensor

from ...channel.observation import Observation
from ...kernels.library import has_values
from ...kernels.products.op import residual_energy
from ..base import SoftSymbols
from ..moments import power
from .channel_belief import ChannelBelief, ChannelFit
from .grid_expansion import GridExpansion
from .noise_weights import stated_level
from .offsets.search import UserSamples

MISFIT = (
    "the channel does not fit the prior, so bits may be lost: its delay spread or Doppler shift is "
    "too large, or its offsets are beyond what the pilots can show. Widen the prior (max_delay, "
    "max_doppler) or synchronise better, and check the grid's pilots and subcarrier_spacing"
)
_FALSE_ALARM = 1e-8  # for each delay that is looked at
_HARMFUL_SHARE = 0.03  # of the weakest user's power
_PILOT_MISFIT = 2.0  # over a stated noise
_DATA_MISFIT = 3.0  # over the noise and the channel's uncertainty


def warn_of_misfit() -> None:
    """From one place, so that Python shows it once."""
    warnings.warn(MISFIT, stacklevel=1)


@cache
def _largest_share(pilots: int, spectra: int) -> float:
    """Of white noise at one delay, in a sum of `spectra` periodograms of so many `pilots` each."""
    if pilots < 2:
        return 1.0
    return float(special.betaincinv(spectra, spectra * (pilots - 1), 1 - _FALSE_ALARM))


@torch.no_grad()
def warn_of_paths_left_out(fit: ChannelFit, given: Observation) -> None:
    """After a fit to the pilots. It needs the samples' values, and so waits for the device."""
    belief = fit.belief
    if not (isinstance(fit.expansion, GridExpansion) and has_values(belief.samples)):
        return
    level = fit.misfit_level()
    is_suspect = _is_harmful(belief, level)
    if given.noise_var is not None:
        is_suspect &= level > _PILOT_MISFIT * stated_level(given, belief.unit)
    if not is_suspect.any():
        return
    part = fit.select(is_suspect)
    if _is_harmful(part.belief, level[is_suspect] * _share_of_a_path(part, fit.expansion)).any():
        warn_of_misfit()


def _share_of_a_path(fit: ChannelFit, expansion: GridExpansion) -> Tensor:
    """The most that one delay holds of what a fit leaves of a user's pilots, [B].

    It is zero where noise could do the same. The antennas count as one draw of that, because an
    interferer is the same at all of them.
    """
    rows = expansion.offset_tables.pilot_rows
    samples = UserSamples.of(fit, expansion, expansion.pilots[None], rows, cancel=True)
    assert samples.channel is not None
    energies = rows.of(power(expansion.pilots), expansion.shape)
    weights = rows.of(fit.fitted.weights, expansion.shape).unsqueeze(2) * energies.unsqueeze(2)
    counts = (energies > 0).sum(-1, keepdim=True)
    is_full = 2 * counts > counts.amax((0, 2), keepdim=True)  # a few tones show no delays
    rest = (samples.matched - weights * samples.channel) * is_full.unsqueeze(2)
    spectrum = power(torch.fft.fft(rest, 2 * expansion.shape[1])).sum((1, 3, 4))
    pilots = counts.amax((0, 2, 3))
    shares = spectrum.amax(-1) / (spectrum.mean(-1) * pilots)
    limits = map(_largest_share, pilots.tolist(), is_full.sum((0, 2, 3)).tolist())
    return shares.where(shares > shares.new_tensor(list(limits)), 0).amax(1)


def _is_harmful(belief: ChannelBelief, level: Tensor) -> Tensor:
    """Whether a misfit of this `level` is more than the expansion's tolerance, and matters."""
    return level > torch.maximum(10 * belief.unresolved, _HARMFUL_SHARE * belief.powers.amin(1))


def contradicts_data(current: Observation, belief: ChannelBelief, symbols: SoftSymbols) -> Tensor:
    """Whether the detector's `symbols` leave far more of the data than the pilots promised, [B]."""
    assert current.uncertainty is not None
    energy = residual_energy(current.response, symbols.mean, current.received)
    scale = belief.unit * belief.unit
    level = energy / current.received[0].numel() / scale
    expected = belief.pilot_level + current.uncertainty.variance.mean((1, 2)) / scale
    return (level > _DATA_MISFIT * expected) & _is_harmful(belief, level)
