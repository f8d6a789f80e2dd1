"""Measures the noise and the interference on the DMRS, without a channel estimate."""

import numpy as np
from scipy import linalg

from ..channel.grid import CYCLIC_PREFIX, PRB, OFDMGrid

_BLOCK = 8 * PRB  # subcarriers that are fitted together
_DELAYS = np.linspace(-0.3, 1.15, 24) * CYCLIC_PREFIX  # over the symbol's length
_LEAK = 0.01  # the amplitude by which a path may reach into what counts as noise
_FEWEST_DIMENSIONS = 4


def unexplained(grid: OFDMGrid, places: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The part of `samples` [..., P] that no layer's paths could explain, in D <= P dimensions.

    Their `places` on the flattened grid carry pilots or nothing.
    """
    symbols, subcarriers = np.divmod(places, grid.subcarriers)
    pilots = grid.pilots.numpy()[:, symbols, subcarriers]
    blocks = symbols * grid.subcarriers + subcarriers // _BLOCK
    residuals = []
    for block in np.unique(blocks):
        is_own = blocks == block
        paths = np.exp(-2j * np.pi * np.outer(_DELAYS, subcarriers[is_own]))
        heard = (pilots[:, None, is_own] * paths).reshape(-1, is_own.sum())
        residuals.append(samples[..., is_own] @ linalg.null_space(heard, _LEAK))
    return np.concatenate(residuals, -1)


def noise_on_pilots(grid: OFDMGrid, samples: np.ndarray) -> np.ndarray | None:
    """Its power, [B], from the pilots' `samples` [B, N, P]. None if too little is left of them."""
    residual = unexplained(grid, grid.pilot_places.numpy(), samples)
    if residual.shape[-1] < _FEWEST_DIMENSIONS:
        return None
    return np.square(abs(residual)).mean((1, 2))
