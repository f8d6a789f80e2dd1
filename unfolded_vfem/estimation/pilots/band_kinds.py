"""Bands whose pilots lie alike, so that one factorisation serves them all."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.constants import as_table

_ROUNDING = 1e-12  # of the largest entry


@lru_cache(maxsize=128)
def _own_numbers(bands: int) -> Tensor:
    return as_table(np.arange(bands))


class BandKinds(NamedTuple):
    """The C bands are of D kinds. Its methods take values of the kinds or of the bands."""

    of_band: Tensor  # [C]
    counts: Tensor  # the bands of each kind, [D]

    @classmethod
    def of(cls, of_band: Tensor) -> "BandKinds":
        return cls(of_band, of_band.bincount())

    def matrix_of_band(self, count: int) -> Tensor:
        """On the CPU: each band's place among `count` values, which are D or C."""
        return _own_numbers(count) if count == self.of_band.shape[0] else self.of_band

    def by_band(self, values: Tensor) -> Tensor:
        """From [B, D or C, ...] to [B, C, ...]."""
        if values.shape[1] == self.of_band.shape[0]:
            return values
        return values.index_select(1, self.of_band)

    def total(self, values: Tensor) -> Tensor:
        """The sum over the bands, from [B, D or C, ...] to [B, ...]."""
        if self.of_band.shape[0] == 1:
            return values[:, 0]
        if values.shape[1] == self.of_band.shape[0]:
            return values.sum(1)
        return (values * self.counts.view(-1, *[1] * (values.dim() - 2))).sum(1)


def distinct_grams(design: np.ndarray) -> tuple[np.ndarray, BandKinds]:
    """A'A of each kind, [D, U, n, n], for the pilots' `design` A of each band, [C, U, P, n]."""
    grams: list[np.ndarray] = []
    kinds = []
    for band in design:
        gram = band.conj().swapaxes(1, 2) @ band
        tolerance = _ROUNDING * np.abs(gram).max()
        equal = (i for i, other in enumerate(grams) if np.abs(gram - other).max() <= tolerance)
        kinds.append(next(equal, len(grams)))
        if kinds[-1] == len(grams):
            grams.append(gram)
    return np.stack(grams), BandKinds.of(torch.tensor(kinds))


def distinct_bands(values: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first band that has each of the distinct `values`, and each band's number among those."""
    numbers: dict[bytes, int] = {}
    of_band = np.array([numbers.setdefault(band.tobytes(), len(numbers)) for band in values])
    return np.unique(of_band, return_index=True)[1], of_band
