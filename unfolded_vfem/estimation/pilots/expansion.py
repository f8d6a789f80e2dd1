"""A channel as h = U g, with few coefficients g, and the linear algebra of y = A g + n.

A frame is C bands of T places each, which are estimated apart. Values on them are [B, C, ..., T].
Coefficients are [B, C, N, K R], and noise weights [B, C, G, T] for G = 1 or N antennas.
"""

import copy
import hashlib
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from ...channel.grid import OFDMGrid
from ...channel.observation import Observation
from ...channel.preamble import Preamble
from ...channel.records import map_tensors
from ...support.limits import MAX_COEFFICIENTS
from ..moments import power
from .band_kinds import BandKinds, distinct_grams
from .offsets.ramps import Ramps
from .prior import ChannelPrior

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


class Expansion:
    """Of a layout and a prior, for samples of one `dtype`. A basis vector has two factors.

    One that `is_fine` also keeps far weaker eigenvectors than the prior's tolerance asks for.
    """

    pilots: Tensor  # [C, K, T]
    is_used: Tensor  # [C, 1, T]
    pilot_places: Tensor  # [C, P], filled up with places whose row of the design is zero
    is_pilot: Tensor  # [C, 1, T]
    # A on those places, [C, U, P, K R / U]. Users who share no place are U = K systems, not one.
    pilot_design: Tensor
    pilot_grams: Tensor  # A'A of each of the `kinds` of band, [D, U, K R / U, K R / U]
    kinds: BandKinds
    pilot_shares: Tensor  # the weights that give each user's power from the samples', [C, K, P]
    shares_pilots = True  # False if they are K systems

    def __init__(
        self,
        layout: OFDMGrid | Preamble,
        prior: ChannelPrior,
        dtype: torch.dtype,
        sizes: tuple[int, int],
        *,
        is_fine: bool = False,
    ) -> None:
        self.users = layout.users
        self.dtype = dtype
        time, frequency = prior.factors(self.users)
        if time.shape[-1] < sizes[0]:
            kind = "taps" if isinstance(layout, Preamble) else "OFDM symbols"
            raise ValueError(f"the prior covers {time.shape[-1]} {kind}, not {sizes[0]}")
        if not dtype.is_complex:
            time = time.real
            frequency = frequency.real
        first = _Factor.of(time, sizes[0])
        second = _Factor.of(frequency, sizes[1])
        products = np.outer(first.shares, second.shares)
        tolerance = min(prior.tolerance.item(), products.max())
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
        self.band_covariances = frequency[:, : sizes[1], : sizes[1]]
        described = time.tobytes() + frequency.tobytes() + i.tobytes()
        self.fingerprint = hashlib.sha256(described).hexdigest()

    def reshaped_covariance(self, profile: Tensor | None) -> Tensor:
        """`covariance`, with its eigenvalues multiplied by exp(`profile`) at the knots."""
        if profile is None:
            return self.covariance
        gains = (self.knots @ profile / 2).exp()
        return self.covariance * gains * gains.unsqueeze(-1)

    def tensor(self, array: np.ndarray) -> Tensor:
        values = torch.from_numpy(np.array(array, order="C"))
        return values if values.dtype == torch.int64 else values.to(self.dtype)

    def _set_design(self, design: np.ndarray) -> None:
        """From A as [C, P, U, K R / U], which stays its order in memory. It needs the pilots."""
        self.pilot_design = self.tensor(design).transpose(1, 2)
        grams, self.kinds = distinct_grams(design.swapaxes(1, 2))
        self.pilot_grams = self.tensor(grams)
        sent = self.of_pilots(power(self.pilots)[None] * self.is_pilot)[0]
        self.pilot_shares = sent / (sent * sent.sum(1, keepdim=True)).sum((0, 2), keepdim=True)

    def to(self, device: torch.device) -> "Expansion":
        moved = copy.copy(self)
        vars(moved).update(map_tensors(lambda tensor: tensor.to(device), vars(self)))
        return moved

    def spread_out(self, data: Tensor, pilots: Tensor | None) -> Tensor:
        """From the data's and the pilots' values, [B, X, ...], to [B, C, X, T]. None is zeros."""
        raise NotImplementedError

    def of_data(self, values: Tensor) -> Tensor:
        """From [B, C, ..., T] to the data's places, [B, ..., Td]."""
        raise NotImplementedError

    def of_pilots(self, values: Tensor) -> Tensor:
        """From [B, C, X, T] to [B, C, X, P]."""
        return values.gather(-1, self.pilot_places[:, None].expand(*values.shape[:-1], -1))

    def shifted(self, sent: Tensor, ramps: Ramps | None) -> Tensor:
        """Symbols [B or 1, C, K, T] times the `ramps`, which the channel then no longer holds."""
        return sent

    def shifted_design(self, ramps: Ramps | None) -> Tensor:
        """`pilot_design` for pilots that are shifted so, with the frames' axis."""
        return self.pilot_design[None]

    def gram(self, mean: Tensor, variance: Tensor, weights: Tensor) -> Tensor:
        """E A' diag(weights) A, [B, C, G, K R, K R], for symbols with these moments."""
        raise NotImplementedError

    def project(self, mean: Tensor, samples: Tensor) -> Tensor:
        """E A' samples, [B, C, N, K R]."""
        raise NotImplementedError

    def signal(self, coefficients: Tensor, mean: Tensor) -> Tensor:
        """E A g, [B, C, N, T]."""
        raise NotImplementedError

    def power(self, covariance: Tensor) -> Tensor:
        """E |h|^2 at each place, [..., 1 or T], for a `covariance` of g, [..., R, R]."""
        raise NotImplementedError

    def with_channel(
        self, given: Observation, coefficients: Tensor, ramps: Ramps | None
    ) -> dict[str, object]:
        """The changes to an observation that give it this channel."""
        raise NotImplementedError

    def symbol_spread(self, coefficients: Tensor, variance: Tensor) -> Tensor:
        """Columns [B, C, N, X] whose outer product the symbols' variances add to E r r'."""
        raise NotImplementedError


def deviation(variance: Tensor) -> Tensor:
    return variance.clamp(min=1e-20).sqrt()
