"""What the search for offsets needs of a band and a prior. It is worked out once for both."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..eigenbasis import KEPT_BASES, Eigenbasis
from .ranges import Ranges

NEIGHBOURS = 4  # the slopes that a refinement tries on either side of the present one
_STEPS_A_LOBE = 8  # a lobe is the slope that makes one turn across the band or the slot
_WEAKEST_BIN = 0.05  # of the strongest, below which a delay is not looked at
_MOST_ROWS = 256  # of the first search, whose cost is their square


class Axis(NamedTuple):
    """The expansion's vectors along the symbols or the subcarriers, conjugated."""

    vectors: Tensor  # [n, r]
    shifted: Tensor  # times the ramps of -NEIGHBOURS to NEIGHBOURS steps, [M, n, r]
    step: float


class Rows(NamedTuple):
    """Some of a slot's symbols."""

    numbers: Tensor | slice
    total: int  # of the slot's symbols
    time: Axis

    def of(self, values: Tensor, shape: tuple[int, int]) -> Tensor:
        """From the places [..., T] of a band of this `shape`, to [..., rows, F]."""
        return values.unflatten(-1, shape)[..., self.numbers, :]


class Candidates(NamedTuple):
    """The first search, over the whole range. Each list has a spare slope at either end."""

    time_filters: Tensor  # the strongest time vector at each candidate, [carriers, rows]
    time_step: float
    delay_bins: Tensor  # a Fourier transform onto the delays that matter, [F, bins]
    profiles: Tensor  # the prior's power in each bin, for each candidate: [1 or K, bins, delays]
    frequency_step: float


class OffsetTables(NamedTuple):
    ranges: Ranges
    pilot_rows: Rows
    all_rows: Rows
    frequency: Axis
    candidates: Candidates
    lag: Tensor  # g' lag g is the channel's correlation with the next subcarrier, [R, R]


def _ramps(slopes: np.ndarray, count: int) -> np.ndarray:
    return np.exp(1j * np.outer(slopes, np.arange(count) - (count - 1) / 2))


def _axis(eigen: Eigenbasis, vectors: np.ndarray, rows: np.ndarray | slice) -> Axis:
    step = 2 * math.pi / (_STEPS_A_LOBE * len(vectors))
    slopes = step * np.arange(-NEIGHBOURS, NEIGHBOURS + 1)
    shifted = (_ramps(slopes, len(vectors))[..., None] * vectors).conj()[:, rows]
    return Axis(eigen.tensor(shifted[NEIGHBOURS]), eigen.tensor(shifted), step)


def _slopes(limit: float, length: int) -> tuple[np.ndarray, float]:
    """The middles of equal cells from -limit to limit, and one more at either end."""
    count = 2 * math.ceil(limit * _STEPS_A_LOBE * length / (2 * math.pi) - 0.5) + 1
    step = 2 * limit / count
    return step * (np.arange(count + 2) - (count + 1) / 2), step


def _delay_profiles(covariances: np.ndarray, slopes: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """The power [1 or K, bins, slopes] that `covariances` times each ramp put into each bin."""
    width = covariances.shape[-1]
    lags = range(1 - width, width)
    diagonals = np.stack([covariances.trace(-lag, 1, 2) for lag in lags], -1)
    shifted = diagonals[:, None] * _ramps(slopes, len(lags))
    return (_ramps(-bins, len(lags)) @ shifted.swapaxes(1, 2)).real


def _candidates(eigen: Eigenbasis, rows: np.ndarray, ranges: Ranges) -> Candidates:
    symbols, width = map(len, eigen.vectors)
    rows = rows[:_MOST_ROWS]
    per_symbol, time_step = _slopes(ranges.per_symbol, rows[-1] - rows[0] + 1)
    filters = (_ramps(per_symbol, symbols) * eigen.vectors[0][:, 0])[:, rows]
    per_subcarrier, frequency_step = _slopes(ranges.per_subcarrier, width)
    bins = math.pi / width * np.arange(2 * width)
    profiles = _delay_profiles(eigen.band_covariances, per_subcarrier, bins)
    matters = (profiles / profiles.max((1, 2), keepdims=True)).max((0, 2)) > _WEAKEST_BIN
    return Candidates(
        eigen.tensor(filters.conj()),
        time_step,
        eigen.tensor(_ramps(-bins[matters], width).T),
        eigen.tensor(profiles[:, matters]).real.contiguous(),
        frequency_step,
    )


@lru_cache(maxsize=KEPT_BASES)
def tables_of(eigen: Eigenbasis, pilot_symbols: tuple[int, ...], ranges: Ranges) -> OffsetTables:
    rows = np.array(pilot_symbols)
    time, frequency = eigen.vectors
    i, j = eigen.pairs
    lag = (frequency[:-1].conj().T @ frequency[1:])[j[:, None], j] * (i[:, None] == i)
    every = slice(None)
    return OffsetTables(
        ranges,
        Rows(eigen.tensor(rows), len(time), _axis(eigen, time, rows)),
        Rows(every, len(time), _axis(eigen, time, every)),
        _axis(eigen, frequency, every),
        _candidates(eigen, rows, ranges),
        eigen.tensor(lag),
    )
