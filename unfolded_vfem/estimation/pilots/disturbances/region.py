"""The OFDM symbols that a fit works on: those with pilots, or all of them."""

from typing import NamedTuple

from torch import Tensor

from ...moments import power
from ..basis_products import BasisProducts
from ..channel_belief import ChannelBelief
from ..grid_expansion import GridExpansion

LEAST_FREE = 0.2


class Region(NamedTuple):
    """S of the slot's symbols in each of its C bands. Values on it are [B, C, ..., S F].

    Its last fields are those of `RowTables`.
    """

    expansion: GridExpansion
    has_data: bool
    rows: Tensor | slice
    counted: Tensor
    basis: Tensor
    products: BasisProducts
    blocks: Tensor

    @classmethod
    def of_pilots(cls, expansion: GridExpansion) -> "Region":
        return cls(expansion, False, *expansion.pilot_tables)

    @classmethod
    def of_slot(cls, expansion: GridExpansion) -> "Region":
        return cls(expansion, True, *expansion.slot_tables)

    @property
    def width(self) -> int:
        return self.expansion.shape[1]

    def free_share(self, users: ChannelBelief, others: Tensor | float = 0.0) -> Tensor:
        """Of its samples, what the users' coefficients and so many `others` leave to noise, [B]."""
        fitted = users.posterior.fitted(users.prior) + others
        share = 1 - fitted / (users.samples.shape[2] * self.counted.sum())
        return share.clamp(min=LEAST_FREE)

    def of(self, values: Tensor) -> Tensor:
        """From all places of a band."""
        return self.by_row(values)[..., self.rows, :].flatten(-2)

    def into(self, whole: Tensor, values: Tensor) -> Tensor:
        """The reverse: a copy of `whole` with these values."""
        if isinstance(self.rows, slice):
            return values
        by_row = self.by_row(whole).index_copy(-2, self.rows, self.by_row(values))
        return by_row.flatten(-2)

    def on_all_rows(self, values: Tensor, others: Tensor) -> Tensor:
        """From [..., S, X] to all symbols of the slot. Those outside get `others`, [..., 1, X]."""
        if isinstance(self.rows, slice):
            return values
        shape = *values.shape[:-2], self.expansion.shape[0], values.shape[-1]
        return others.expand(shape).index_copy(-2, self.rows, values)

    def by_row(self, values: Tensor) -> Tensor:
        """From [..., S F] to [..., S, F]."""
        return values.unflatten(-1, (-1, self.width))

    def cell_sums(self, values: Tensor) -> Tensor:
        """Over each symbol's resource blocks, from [B, C, X, S F] to [B, C, X, S, P]."""
        return self.by_row(values) @ self.blocks.unsqueeze(1)

    def from_cells(self, values: Tensor) -> Tensor:
        """Each cell's value on all its places."""
        return (values @ self.blocks.mT.unsqueeze(1)).flatten(-2)

    def channels(self, coefficients: Tensor) -> Tensor:
        """From [B, C, N, X R] to [B, C, N, X, S F]."""
        rank = self.expansion.rank
        return coefficients.unflatten(-1, (coefficients.shape[-1] // rank, rank)) @ self.basis

    def pilots_and_rest(self, samples: Tensor, users: ChannelBelief) -> tuple[Tensor, Tensor]:
        """The pilots with their ramps, [B or 1, C, 1, K, S F], and what they leave of `samples`."""
        expansion = self.expansion
        sent = self.of(expansion.shifted(expansion.pilots[None], users.ramps)).unsqueeze(2)
        return sent, self.of(samples) - (self.channels(users.posterior.mean) * sent).sum(3)

    def project(self, values: Tensor) -> Tensor:
        """Its adjoint."""
        return (values @ self.basis.mH).flatten(3)

    def grams(self, weights: Tensor) -> Tensor:
        """U' diag(weights) U, from [..., S F] to [..., R, R]."""
        return self.products.gram(self.by_row(weights).unsqueeze(-3).to(self.basis.dtype))

    def users_gram(self, mean: Tensor, variance: Tensor, weights: Tensor) -> Tensor:
        """E A' diag(weights) A in systems, [B, C, G, U, n, n], for symbols with these moments."""
        expansion = self.expansion
        if not (self.has_data or expansion.shares_pilots):
            return self.grams(power(mean).unsqueeze(2) * weights.unsqueeze(3))
        return expansion.gram(mean, variance, weights, self.rows).unsqueeze(3)

    def variances(self, covariances: Tensor) -> Tensor:
        """Of the channels whose coefficients have these, from [..., R, R] to [..., S F]."""
        return self.products.power(covariances).flatten(-2)
