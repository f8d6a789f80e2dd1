"""Interferers as further users: Gaussian symbols, no pilots, and a power in each cell.

A cell is one resource block of one OFDM symbol.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ....kernels.separation.tensor import Separation
from ..gaussian_belief import Evidence, Posterior, Prior, inner
from ..grid_expansion import GridExpansion
from .region import Region

_TINY = 1e-20
_LEAST_SHARE = 1e-5  # of an interferer's greatest power, from which a cell's can still recover
_CELL_WEIGHT = 12.0  # samples, as many as a cell has
_FIRST_ERROR = 1e-4  # of a first channel, which is smoothed as if it had this much noise


def unit_prior(expansion: GridExpansion) -> Prior:
    """That of an interferer's channel: the users' mean, at unit power."""
    return Prior.of(expansion.covariance.mean(0)[None, None])


class Interferers(NamedTuple):
    """Each band has its own. In a band where one is absent, its powers are zero."""

    mean: Tensor  # of their channels' coefficients, [B, C, N, I R]
    blocks: Tensor  # the covariance of each one's, [B, C, G, I, R, R]
    powers: Tensor  # of their symbols in each cell of the slot, [B, C, I, S, P]
    divergence: Tensor  # KL(belief || prior), [B]

    @classmethod
    def none(cls, region: Region, samples: Tensor, weights: Tensor) -> "Interferers":
        """For `samples` [B, C, N, T] whose noise has these `weights`, [B, C, G, T]."""
        rank = region.expansion.rank
        cells = region.expansion.shape[0], region.blocks.shape[-1]
        return cls(
            mean=samples[..., :0],
            blocks=samples.new_zeros(*weights.shape[:3], 0, rank, rank),
            powers=weights.new_zeros(*weights.shape[:2], 0, *cells),
            divergence=weights.new_zeros(weights.shape[0]),
        )

    @property
    def number(self) -> int:
        return self.powers.shape[2]

    def powers_on(self, region: Region) -> Tensor:
        """[B, C, I, T]."""
        return region.from_cells(self.powers[..., region.rows, :])

    def columns(self, region: Region) -> Tensor:
        """Their channels for symbols of unit power, [B, C, N, I, T]."""
        amplitudes = self.powers_on(region).clamp(min=_TINY).sqrt()
        return region.channels(self.mean) * amplitudes.unsqueeze(2)

    def data_columns(self, slot: Region) -> Tensor:
        """The same on the data's places, [B, N, I, Td]."""
        expansion = slot.expansion
        amplitudes = expansion.of_data(self.powers_on(slot)).clamp(min=_TINY).sqrt()
        return expansion.data_channel(self.mean) * amplitudes.unsqueeze(1)

    def received_powers(self, region: Region) -> Tensor:
        """Each one's, summed over the antennas, [B, C, I, T]."""
        by_antenna = self.mean.unflatten(-1, (self.number, region.expansion.rank)).transpose(2, 3)
        return region.variances(by_antenna.mT @ by_antenna.conj()) * self.powers_on(region)

    def error_variance(self, region: Region) -> Tensor:
        """What their channels' errors add to each sample, [B, C, G, T]."""
        return (region.variances(self.blocks) * self.powers_on(region).unsqueeze(2)).sum(3)

    def fitted(self, prior: Prior) -> Tensor:
        """The number of coefficients that the samples have determined, [B]."""
        spread = self.blocks.mean(2).sum((1, 2)).unsqueeze(1)
        left_open = self.mean.shape[2] * inner(prior.precision, spread)
        return self.mean.shape[1:].numel() - left_open

    def with_another(
        self, region: Region, prior: Prior, channel: Tensor, powers: Tensor
    ) -> "Interferers":
        """One with about this `channel` [B, C, N, F] in all symbols, and `powers` [B, C, S, P]."""
        basis = region.expansion.basis
        gram = basis.conj() @ basis.T / basis.shape[1] + _FIRST_ERROR * prior.precision[0, 0]
        matched = region.by_row(basis.conj()).mean(1) / region.width
        coefficients = channel @ torch.linalg.solve(gram, matched).T
        certain = self.blocks.new_zeros(*self.blocks.shape[:3], 1, *gram.shape)
        return self._replace(
            mean=torch.cat([self.mean, coefficients], -1),
            blocks=torch.cat([self.blocks, certain], 3),
            powers=torch.cat([self.powers, _on_all_rows(region, powers.unsqueeze(2))], 2),
        )

    def solved(
        self, region: Region, prior: Prior, split: Separation, pull: Tensor, precision: Tensor
    ) -> "Interferers":
        """With a new belief about each one's channel, given the others'.

        Args:
            pull: the sum of the separation's over the places, [B, C, N, I R].
            precision: of the noise, [B, C, G, T].
        """
        energies = self.powers_on(region) * (split.heard + 1 - split.resolved)
        gram = region.grams(energies.unsqueeze(2) * precision.unsqueeze(3))
        matched = times_coefficients(gram, self.mean) + pull
        ones = torch.ones_like(self.divergence)
        each = Prior(
            prior.covariance.expand(len(ones), self.number, -1, -1),
            prior.precision.expand(len(ones), self.number, -1, -1),
            prior.log_det * self.number,
        )
        posterior = Posterior.of(Evidence(gram, matched, ones), each, ones, region.expansion.kinds)
        return self._replace(
            mean=posterior.mean, blocks=posterior.blocks, divergence=posterior.divergence(each)
        )

    def with_powers(
        self, region: Region, split: Separation, cell_weight: Tensor | float
    ) -> "Interferers":
        """Each cell's is drawn towards a product of one for its symbol and one for its block."""
        old = self.powers[..., region.rows, :]
        energies = old * region.cell_sums(split.heard.clamp(min=0))
        counts = region.cell_sums(split.resolved.clamp(min=0))
        by_symbol = _ratio(energies, counts * old.mean(3, keepdim=True), axis=4)
        by_block = _ratio(energies, counts * by_symbol, axis=3)
        weight = _CELL_WEIGHT * cell_weight
        powers = (energies + weight * by_symbol * by_block) / (counts + weight)
        powers = torch.maximum(powers, _LEAST_SHARE * powers.amax((3, 4), keepdim=True))
        return self._replace(powers=_on_all_rows(region, powers))


def times_coefficients(gram: Tensor, coefficients: Tensor) -> Tensor:
    """The systems' matrices [B, C, G, U, n, n] times each antenna's [B, C, N, U n]."""
    groups, systems = gram.shape[2:4]
    rows = coefficients.unflatten(3, (systems, -1)).unflatten(2, (groups, -1)).transpose(3, 4)
    return (rows @ gram.mT).transpose(3, 4).reshape(coefficients.shape)


def _on_all_rows(region: Region, powers: Tensor) -> Tensor:
    """A symbol outside the region gets the mean of those inside."""
    return region.on_all_rows(powers, powers.mean(3, keepdim=True))


def _ratio(energies: Tensor, counts: Tensor, *, axis: int) -> Tensor:
    return energies.sum(axis, keepdim=True) / counts.sum(axis, keepdim=True).clamp(min=1e-15)
