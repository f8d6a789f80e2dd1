"""How far a grid's offsets are searched for."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ....channel.grid import CYCLIC_PREFIX, OFDMGrid

_WIDEST_CARRIER = 0.1  # of the subcarrier spacing
_ALIKE = 0.8  # the squared correlation above which two signals on the pilots pass for each other
_OVERSAMPLING = 64
_DIGITS = 12  # of the products, so that pilots which differ by their phases share a result


class Ranges(NamedTuple):
    """The steepest ramps either way, in radians."""

    per_subcarrier: float
    per_symbol: float
    ends_at_alias: bool  # slopes over the symbols that differ by twice the range look the same


def _first_alias(products: np.ndarray, own: np.ndarray) -> float:
    """The least slope at which a ramp on one user's pilots looks like no ramp on any user's.

    `products` [pairs, n] are those of two users' pilots, of unit energy, summed over the other
    axis. `own` says which pairs are a user with itself. Pilots that show no ramp at all give zero.
    """
    rounded = products.round(_DIGITS) + 0  # without negative zeros
    return _first_alias_of(rounded.tobytes(), tuple(own.tolist()))


@lru_cache(maxsize=512)
def _first_alias_of(packed: bytes, own: tuple[bool, ...]) -> float:
    products = np.frombuffer(packed, complex).reshape(len(own), -1)
    size = _OVERSAMPLING * products.shape[-1]
    likeness = np.abs(np.fft.fft(products, size)) ** 2
    is_alike = likeness > _ALIKE
    if is_alike[list(own)].all(1).any():
        return 0.0
    is_main_lobe = np.logical_and.accumulate(is_alike, 1)
    is_peak = (likeness >= np.roll(likeness, 1, 1)) & (likeness >= np.roll(likeness, -1, 1))
    aliases = np.flatnonzero((is_alike & is_peak & ~is_main_lobe).any(0))
    return 2 * math.pi * aliases.min(initial=size) / size


def ranges_of(grid: OFDMGrid, pilots: np.ndarray) -> Ranges:
    """A whole cyclic prefix and a tenth of the spacing, or half the way to the first alias.

    `pilots` [K, S, F] are those of one band.
    """
    norms = np.linalg.norm(pilots, axis=(1, 2), keepdims=True)
    pilots = pilots / norms.clip(min=1e-300)
    occupied = (pilots != 0).reshape(grid.users, -1).astype(np.float32)
    first, second = np.nonzero(occupied @ occupied.T)  # users who share a place
    products = pilots[first].conj() * pilots[second]
    own = first == second
    stretch = grid.symbol_duration * grid.subcarrier_spacing
    prefix = max(stretch - 1, CYCLIC_PREFIX)
    widest = 2 * math.pi * _WIDEST_CARRIER * stretch
    unambiguous = _first_alias(products.sum(2), own) / 2
    return Ranges(
        per_subcarrier=min(2 * math.pi * prefix, _first_alias(products.sum(1), own) / 2),
        per_symbol=min(widest, unambiguous),
        ends_at_alias=0 < unambiguous < widest,
    )
