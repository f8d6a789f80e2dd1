"""Sums over a band of conj(u_a) u_b, for basis vectors u = (a time vector) (a frequency vector).

They run over time first, and then over frequency. Swapping a and b conjugates a product, so only
half of the frequency vectors' pairs are kept.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...channel.grid import at_places
from .eigenbasis import Eigenbasis


class BasisProducts(NamedTuple):
    in_time: Tensor  # of all pairs of time vectors, [r r, S]
    in_frequency: Tensor  # of the Q pairs that are kept, [F, Q]
    # For each entry of the Gram matrix: its place among the sums [K K, r r, Q], and the signs of
    # its two parts, which conjugate it where that place is the swapped pair's.
    gram_places: Tensor
    gram_signs: Tensor
    # For each of [r r, Q]: its place in a covariance [R, R], and how often it counts.
    covariance_places: Tensor
    covariance_counts: Tensor

    def on_rows(self, rows: Tensor | slice) -> "BasisProducts":
        """For these symbols alone."""
        return self._replace(in_time=self.in_time[:, rows])

    def of_one_channel(self, rank: int) -> "BasisProducts":
        """For K = 1."""
        places = self.gram_places.view(self.gram_signs.shape[:2])
        return self._replace(
            gram_places=places[:rank, :rank].flatten(),
            gram_signs=self.gram_signs[:rank, :rank],
        )

    def gram(self, moments: Tensor) -> Tensor:
        """[..., K R, K R], from each pair of users' E conj(b_k) b_l, [..., K K, S, F]."""
        sums = (self.in_time @ moments @ self.in_frequency).flatten(-3)
        entries = at_places(sums, self.gram_places)
        parts = torch.view_as_real(entries.unflatten(-1, self.gram_signs.shape[:2]))
        return torch.view_as_complex(parts * self.gram_signs)

    def power(self, covariance: Tensor) -> Tensor:
        """E |h|^2, [..., S, F], for coefficients of this `covariance`, [..., R, R]."""
        entries = at_places(covariance.flatten(-2), self.covariance_places)
        weights = entries.unflatten(-1, self.covariance_counts.shape) * self.covariance_counts
        return (self.in_time.mT @ (weights @ self.in_frequency.mT)).real.clamp(min=0)


def products_of(eigen: Eigenbasis) -> BasisProducts:
    time, frequency = eigen.vectors
    first, second = np.tril_indices(frequency.shape[1])
    in_time = (time.conj()[:, :, None] * time[:, None]).reshape(len(time), -1).T
    shape = len(in_time), len(first)

    i, j = eigen.pairs
    is_kept = j[:, None] >= j
    pair_of_time = i[:, None] * time.shape[1] + i
    pair_of_frequency = (j * (j + 1) // 2)[:, None] + j  # as `tril_indices` counts, if it is kept
    places = pair_of_time * len(first) + pair_of_frequency  # [R, R]

    users = eigen.users
    starts = np.arange(users * users).reshape(users, users) * np.prod(shape)
    own_places = np.kron(starts, np.ones_like(places)) + np.tile(places, (users, users))
    is_own = np.tile(is_kept, (users, users))
    signs = np.stack([np.ones(is_own.shape), np.where(is_own, 1.0, -1.0)], -1)

    rows, columns = np.nonzero(is_kept)
    covariance_places = np.zeros(np.prod(shape), np.int64)
    covariance_places[places[is_kept]] = columns * eigen.rank + rows
    counts = np.zeros(np.prod(shape))
    counts[places[is_kept]] = np.where(j[rows] == j[columns], 1, 2)
    return BasisProducts(
        in_time=eigen.tensor(in_time),
        in_frequency=eigen.tensor(frequency[:, first].conj() * frequency[:, second]),
        gram_places=eigen.tensor(np.where(is_own, own_places, own_places.T).ravel()),
        gram_signs=eigen.tensor(signs).real.contiguous(),
        covariance_places=eigen.tensor(covariance_places),
        covariance_counts=eigen.tensor(counts.reshape(shape)),
    )
