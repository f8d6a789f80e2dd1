"""A channel as h = U g, with few coefficients g, and the linear algebra of y = A g + n.

A frame is C bands of T places each, which are estimated apart. Values on them are [B, C, ..., T].
Coefficients are [B, C, N, K R], and noise weights [B, C, G, T] for G = 1 or N antennas.
"""

import copy

import numpy as np
import torch
from torch import Tensor

from ...channel.observation import Observation
from ...channel.records import map_tensors
from ...kernels.constants import placed
from ..moments import power
from .band_kinds import BandKinds, distinct_grams
from .eigenbasis import Eigenbasis
from .offsets.ramps import Ramps


class Expansion:
    """The vectors of an `Eigenbasis` on the places of a layout."""

    pilots: Tensor  # [C, K, T]
    is_used: Tensor  # [C, 1, T]
    pilot_places: Tensor  # [C, P], filled up with places whose row of the design is zero
    is_pilot: Tensor  # [C, 1, T]
    # A on those places, [U, P, K R / U] for each distinct band, and each band's number among
    # those. Users who share no place are U = K systems, not one.
    distinct_designs: Tensor
    design_of_band: Tensor
    pilot_grams: Tensor  # A'A of each of the `kinds` of band, [D, U, K R / U, K R / U]
    kinds: BandKinds
    pilot_shares: Tensor  # the weights that give each user's power from the samples', [C, K, P]
    shares_pilots = True  # False if they are K systems

    def __init__(self, eigen: Eigenbasis) -> None:
        self.eigen = eigen
        self.users = eigen.users
        self.rank = eigen.rank
        self.covariance = eigen.covariance
        self.knots = eigen.knots
        self.is_usual = eigen.is_usual

    def reshaped_covariance(self, profile: Tensor | None) -> Tensor:
        """`covariance`, with its eigenvalues multiplied by exp(`profile`) at the knots."""
        if profile is None:
            return self.covariance
        gains = (self.knots @ profile / 2).exp()
        return self.covariance * gains * gains.unsqueeze(-1)

    def _set_design(self, design: np.ndarray, of_band: np.ndarray) -> None:
        """From the distinct A, [..., P, U, K R / U], and each band's number among them.

        That stays their order in memory. It needs the pilots.
        """
        self.distinct_designs = self.eigen.tensor(design).transpose(1, 2)
        self.design_of_band = torch.from_numpy(of_band)
        grams, kinds = distinct_grams(design.swapaxes(1, 2))
        self.pilot_grams = self.eigen.tensor(grams)
        self.kinds = BandKinds.of(kinds.of_band[of_band])
        sent = (power(self.of_pilots(self.pilots[None])) * self.of_pilots(self.is_pilot[None]))[0]
        self.pilot_shares = sent / (sent * sent.sum(1, keepdim=True)).sum((0, 2), keepdim=True)

    @property
    def pilot_design(self) -> Tensor:
        """[C, U, P, K R / U]."""
        if len(self.distinct_designs) == len(self.design_of_band):
            return self.distinct_designs
        return self.distinct_designs.transpose(1, 2)[self.design_of_band].transpose(1, 2)

    def to(self, device: torch.device) -> "Expansion":
        moved = copy.copy(self)
        vars(moved).update(map_tensors(lambda table: placed(table, device), vars(self)))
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
