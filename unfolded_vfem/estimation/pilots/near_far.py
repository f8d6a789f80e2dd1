"""A strong user beside a weak one, whom the strong one's dropped eigenvectors would drown."""

import warnings

import torch
from torch import Tensor

from ...channel.observation import Observation
from ...kernels.channel.thresholds import OfNearFar
from .channel_belief import ChannelFit, Resolution
from .expansion import Expansion
from .noise_weights import stated_level
from .start import PilotStart

_HARMFUL_SHARE = 0.02  # of the weakest user's power
_FATAL_SHARE = 0.5
_UNUSED_POWER = 1e-14  # of the coefficients that a slot does without
# An estimated noise holds the floor, and a channel may leave so many times as much as is expected.
_FLOOR_IN_NOISE = 10.0
THRESHOLDS = OfNearFar(_HARMFUL_SHARE, _FLOOR_IN_NOISE)


def _is_drowned_by(
    floor: Tensor, share: float, start: PilotStart, fit: ChannelFit, given: Observation
) -> Tensor:
    """Whether a `floor` [B] exceeds the noise, and this `share` of the weakest user's power."""
    belief = fit.belief
    noise = belief.noise.level / _FLOOR_IN_NOISE
    if given.noise_var is not None:
        noise = stated_level(given, belief.unit)
    # The energy on a user's own pilots includes the noise, so a silent user is not the weakest.
    heard = belief.powers if fit.expansion.shares_pilots else start.first_powers
    return floor > torch.maximum(noise, share * heard.amin(1))


def needs_finer(start: PilotStart, fit: ChannelFit, given: Observation) -> Tensor:
    """Whether what the expansion drops of all users matters to the weakest, [B]."""
    return _is_drowned_by(fit.belief.dropped_power, _HARMFUL_SHARE, start, fit, given)


def warn_if_drowned(start: PilotStart, fit: ChannelFit, given: Observation) -> None:
    """For a fit with the fine expansion."""
    if _is_drowned_by(fit.belief.unresolved, _FATAL_SHARE, start, fit, given).any():
        warnings.warn(
            "the users' powers differ too much for the weakest to be received. complex64 samples "
            "allow about 50 dB; beyond that use complex128, and a prior of a lower tolerance",
            stacklevel=3,
        )


def fine_only_where(
    is_fine: Tensor, expansion: Expansion, shape: Tensor
) -> tuple[Tensor, Resolution]:
    """The `shape` of the prior and the resolution of each slot, for a fine expansion.

    The other slots get no power on its further coefficients. Their estimates are then those of the
    usual expansion, whatever else the batch holds.
    """
    is_used = torch.maximum(expansion.is_usual, is_fine.unsqueeze(-1)).unsqueeze(1)
    unused = torch.diag_embed(_UNUSED_POWER * (1 - is_used))
    shapes = shape * is_used.unsqueeze(-1) * is_used.unsqueeze(-2) + unused
    like = is_used[:, 0, 0]
    pairs = zip(Resolution.fine(expansion, like), Resolution.usual(expansion, like), strict=True)
    return shapes, Resolution._make(fine.where(is_fine, usual) for fine, usual in pairs)
