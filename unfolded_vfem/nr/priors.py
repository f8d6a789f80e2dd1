"""The channel priors that a receiver of 5G slots has by default."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..channel.grid import OFDMGrid
from ..estimation.pilots.prior import ChannelPrior
from ..kernels.constants import making_tables
from . import dmrs
from .fields import Fields

# The largest Doppler shift, over the subcarrier spacing. A change that the pilots cannot show stays
# as uncertainty, which would drown the largest QAMs even on a static channel.
_DOPPLER_SHARE = 1 / 150
_DOPPLER_SHARE_OF_ONE_DMRS = 1 / 500
_MAX_DELAY = 3e-6  # seconds, up to a spacing of 30 kHz. Beyond, it shrinks with the cyclic prefix


def generic_prior(
    user: Fields, symbols: int, max_delay: float | None = None, max_doppler: float | None = None
) -> ChannelPrior:
    """Over so many symbols, by default for what the user's numerology and DMRS are meant for."""
    spacing = user.subcarrier_spacing
    if max_delay is None:
        max_delay = _MAX_DELAY * min(1, 30e3 / spacing)
    if max_doppler is None:
        share = _DOPPLER_SHARE_OF_ONE_DMRS if dmrs.has_one_position(user) else _DOPPLER_SHARE
        max_doppler = share * spacing
    duration = user.slot_duration / user.slot_symbols
    return _generic(symbols, spacing, duration, max_delay, max_doppler).copied()


@lru_cache(maxsize=32)
@making_tables()
def _generic(
    symbols: int, spacing: float, duration: float, max_delay: float, max_doppler: float
) -> ChannelPrior:
    nothing = np.zeros((symbols, 1))
    grid = OFDMGrid(nothing[None], nothing, spacing, symbol_duration=duration)
    return ChannelPrior.generic(grid, max_delay, max_doppler)


def is_default(prior: ChannelPrior, user: Fields) -> bool:
    usual = generic_prior(user, prior.time.shape[1])
    pairs = zip(prior.buffers(), usual.buffers(), strict=True)
    return all(_is_close(own.to(other), other) for own, other in pairs)


def _is_close(own: Tensor, other: Tensor) -> bool:
    if own.shape != other.shape:
        return False
    return torch.equal(own, other) or torch.allclose(own, other, atol=1e-6)  # the first is quick
