"""The eigenvectors of a prior that one band keeps. They know nothing of pilots or of other bands.

So grids of any width and any pilots share the few that a process has made.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from ...support.limits import MAX_COEFFICIENTS
from .prior import PriorContent

KEPT_BASES = 128
DECADES = 6  # of eigenvalues, over which a learned profile has its knots
_LONG = 256  # symbols
_FINER = 1e-4  # the factor on the prior's tolerance in a fine expansion


def _eigenpairs(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `eigh`. Of a long slot only the few that matter, which takes no cubic time."""
    if len(covariance) <= _LONG:
        values, vectors = np.linalg.eigh(covariance)
        return values, vectors
    factor, order, rank, _ = lapack.zpstrf(covariance, lower=True, tol=1e-12)
    root = np.tril(factor[:, :rank])[order.argsort()]
    vectors, singular_values, _ = np.linalg.svd(root, full_matrices=False)
    return singular_values[::-1] ** 2, vectors[:, ::-1]


class _Factor(NamedTuple):
    """The eigenvectors of the users' mean covariance along one axis, strongest first."""

    vectors: np.ndarray  # of unit power, [n, r]
    shares: np.ndarray  # of the power, [r]
    covariances: np.ndarray  # each user's own, in these vectors: [1 or K, r, r]

    @classmethod
    def of(cls, covariances: np.ndarray, size: int) -> "_Factor":
        own = covariances[:, :size, :size]
        values, vectors = _eigenpairs(own.mean(0))
        shares = values[::-1].clip(min=1e-300) / size
        vectors = vectors[:, ::-1]
        return cls(vectors * np.sqrt(size), shares, vectors.conj().T @ own @ vectors / size)


def _knots(shares: np.ndarray) -> np.ndarray:
    """[R, DECADES]: how a profile's knots are interpolated at these eigenvalues."""
    depth = np.log10(shares.max() / shares).clip(0, DECADES - 1)
    return (1 - np.abs(depth[:, None] - np.arange(DECADES))).clip(min=0)


def _finest(shares: np.ndarray, tolerance: float, users: int) -> float:
    """The least share that a fine expansion keeps, as far as the limit on coefficients allows."""
    last_allowed = np.sort(shares, None)[-(MAX_COEFFICIENTS // users) :][0]
    return min(tolerance, max(_FINER * tolerance, np.nextafter(last_allowed, 1)))


class BandSize(NamedTuple):
    users: int
    times: int  # OFDM symbols, or taps
    subcarriers: int


class Eigenbasis:
    """For samples of one `dtype`. Each of its R vectors is a time vector times a frequency vector.

    One that `is_fine` also keeps far weaker eigenvectors than the prior's tolerance asks for.
    """

    def __init__(
        self, content: PriorContent, size: BandSize, dtype: torch.dtype, *, is_fine: bool
    ) -> None:
        self.users = size.users
        self.dtype = dtype
        time, frequency = content.prior.factors(self.users)
        if not dtype.is_complex:
            time = time.real
            frequency = frequency.real
        first = _Factor.of(time, size.times)
        second = _Factor.of(frequency, size.subcarriers)
        products = np.outer(first.shares, second.shares)
        tolerance = min(content.prior.tolerance.item(), products.max())
        least = _finest(products, tolerance, self.users) if is_fine else tolerance
        self.pairs = np.nonzero(products >= least)
        self.rank = len(self.pairs[0])
        scale = np.sqrt(products[self.pairs])
        if self.users * self.rank > MAX_COEFFICIENTS:
            raise ValueError(
                f"the prior leaves {self.rank} coefficients for each of {self.users} users; the "
                f"limit is {MAX_COEFFICIENTS} in all. Lower its delay or Doppler"
            )
        i, j = self.pairs
        self.vectors = first.vectors[:, : i.max() + 1], second.vectors[:, : j.max() + 1]
        own_first = first.covariances[:, i[:, None], i]
        own_second = second.covariances[:, j[:, None], j]
        # A little of the users' mean keeps each user's own covariance invertible.
        covariance = 0.999 * own_first * own_second + 0.001 * np.diag(scale * scale)
        self.covariance = self.tensor(covariance)  # of g, [1 or K, R, R]
        knots = np.hstack([_knots(first.shares)[i], _knots(second.shares)[j]])
        self.knots = self.tensor(knots).real  # [R, 2 DECADES]
        self.dropped = max(0.0, float(products.sum() - products[self.pairs].sum()))
        self.is_usual = self.tensor(products[self.pairs] >= tolerance).real  # [R], 1 or 0
        self.usually_dropped = float(products[products < tolerance].sum())
        self.band_covariances = frequency[:, : size.subcarriers, : size.subcarriers]
        self.fingerprint = content.digest + i.tobytes()

    def tensor(self, array: np.ndarray) -> Tensor:
        values = torch.from_numpy(np.array(array, order="C"))
        return values if values.dtype == torch.int64 else values.to(self.dtype)


shared_eigenbasis = lru_cache(maxsize=KEPT_BASES)(Eigenbasis)
