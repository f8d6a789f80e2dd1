"""The expansion of an OFDM slot."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...channel.grid import OFDMGrid, at_places
from ...channel.observation import Observation
from ...channel.records import Offsets
from ...kernels.products.op import correlate_each
from .band_kinds import distinct_bands
from .basis_products import BasisProducts, products_of
from .eigenbasis import KEPT_BASES, BandSize, Eigenbasis, shared_eigenbasis
from .expansion import Expansion, deviation
from .offsets.ramps import Ramps
from .offsets.ranges import ranges_of
from .offsets.tables import tables_of
from .prior import ChannelPrior, PriorContent
from .row_tables import pilot_tables, slot_tables

ALL_ROWS = slice(None)


class _BandVectors(NamedTuple):
    """An eigenbasis in the arrangements that the products with it need."""

    by_place: np.ndarray  # [S F, R]
    basis: Tensor  # [R, S F]
    pair_entries: Tensor  # each vector's number among all pairs of the two factors, [R]
    time_vectors: Tensor
    frequency_conj: Tensor
    basis_by_time: Tensor  # [R, time vectors F]
    products: BasisProducts
    in_frequency_rows: Tensor  # their `in_frequency`, transposed


@lru_cache(maxsize=KEPT_BASES)
def _band_vectors(eigen: Eigenbasis) -> _BandVectors:
    time, frequency = eigen.vectors
    i, j = eigen.pairs
    by_place = (time[:, None, i] * frequency[None, :, j]).reshape(-1, eigen.rank)
    by_time = np.eye(time.shape[1])[i, :, None] * frequency.T[j, None]
    products = products_of(eigen)
    return _BandVectors(
        by_place=by_place,
        basis=eigen.tensor(by_place.T),
        pair_entries=eigen.tensor(i * frequency.shape[1] + j),
        time_vectors=eigen.tensor(time.T),
        frequency_conj=eigen.tensor(frequency.conj()),
        basis_by_time=eigen.tensor(by_time.reshape(eigen.rank, -1)),
        products=products,
        in_frequency_rows=products.in_frequency.T.contiguous(),
    )


class GridExpansion(Expansion):
    """The first factor runs over the OFDM symbols, and the second over a band's subcarriers."""

    def __init__(
        self,
        grid: OFDMGrid,
        prior: ChannelPrior | PriorContent,
        dtype: torch.dtype,
        *,
        is_fine: bool = False,
    ) -> None:
        content = PriorContent.of(prior)
        widest = content.prior.frequency.shape[1]
        if grid.subcarriers > 1 == widest:
            raise ValueError("this prior is one of taps; a grid needs ChannelPrior.generic or .fit")
        content.check_times(grid.symbols, "OFDM symbols")
        self.grid = grid
        self.bands = -(-grid.subcarriers // widest)
        self.shape = grid.symbols, -(-grid.subcarriers // self.bands)
        size = BandSize(grid.users, *self.shape)
        super().__init__(shared_eigenbasis(content, size, dtype, is_fine=is_fine))
        vectors = _band_vectors(self.eigen)
        self.basis = vectors.basis
        self.pair_entries = vectors.pair_entries
        self.time_vectors = vectors.time_vectors
        self.frequency_conj = vectors.frequency_conj
        self.basis_by_time = vectors.basis_by_time
        self.products = vectors.products
        self.in_frequency_rows = vectors.in_frequency_rows
        self._lay_out_samples()
        self._lay_out_pilots(vectors.by_place)

    def _lay_out_samples(self) -> None:
        grid = self.grid
        symbols, width = self.shape
        numbers = np.arange(self.bands * symbols * width).reshape(self.bands, symbols, width)
        places = numbers.swapaxes(0, 1).reshape(symbols, -1)[:, : grid.subcarriers].ravel()
        used = places[np.concatenate([grid.data_places.numpy(), grid.pilot_places.numpy()])]
        sources = np.full(numbers.size, len(used))
        sources[used] = np.arange(len(used))
        self.sources = torch.from_numpy(sources)
        self.is_used = (self.sources < len(used)).view(self.bands, 1, -1).to(self.basis.real.dtype)
        self.pilot_count = len(grid.pilot_places)
        self.data_places = torch.from_numpy(used[: grid.data_symbols])
        self.data_rows = grid.data_rows
        self.data_time_vectors = self.eigen.tensor(
            self.eigen.vectors[0][self.data_rows.symbols.numpy()]
        )

    def _distinct_pilots(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the bands that differ, [..., K, T], and each band's number among them."""
        whole = self.grid.pilots.numpy()
        width = self.shape[1]
        rows = np.unique(self.grid.pilot_places.numpy() // self.grid.subcarriers)
        starts = range(0, self.grid.subcarriers, width)
        on_rows = whole[:, rows]
        firsts, of_band = distinct_bands([on_rows[..., at : at + width] for at in starts])
        pilots = np.zeros((len(firsts), self.users, *self.shape), complex)
        for own, band in zip(pilots, firsts, strict=True):
            cut = whole[..., starts[band] : starts[band] + width]
            own[..., : cut.shape[-1]] = cut
        return pilots.reshape(len(firsts), self.users, -1), of_band

    def _lay_out_pilots(self, basis: np.ndarray) -> None:
        tensor = self.eigen.tensor
        pilots, of_band = self._distinct_pilots()
        is_pilot = np.asarray(pilots.any(1))
        places = np.argsort(~is_pilot, 1, kind="stable")[:, : is_pilot.sum(1).max()]
        on_places = np.take_along_axis(pilots, places[:, None], 2).transpose(0, 2, 1)
        design = on_places[..., None] * basis[places][:, :, None]
        self.pilots = tensor(pilots)[of_band]
        self.pilot_places = tensor(places[of_band])
        self.is_pilot = tensor(is_pilot[:, None]).real[of_band]
        systems = self.users if np.count_nonzero(pilots, 1).max() == 1 else 1
        self._set_design(design.reshape(*places.shape, systems, -1), of_band)
        self.shares_pilots = systems < self.users
        rows = np.flatnonzero(is_pilot.reshape(-1, *self.shape).any((0, 2)))
        fullest = pilots[is_pilot.sum(1).argmax()].reshape(self.users, *self.shape)
        ranges = ranges_of(self.grid, fullest)
        self.offset_tables = tables_of(self.eigen, tuple(rows.tolist()), ranges)
        self.slot_tables = slot_tables(self, self.basis, self.products)
        self.pilot_tables = pilot_tables(self.slot_tables, tensor(rows), self.is_pilot)

    def spread_out(self, data: Tensor, pilots: Tensor | None) -> Tensor:
        rest = data.new_zeros(*data.shape[:2], self.pilot_count + 1 if pilots is None else 1)
        joined = torch.cat([data, rest] if pilots is None else [data, pilots, rest], -1)
        spread = at_places(joined, self.sources)
        return spread.unflatten(-1, (self.bands, -1)).transpose(1, 2)

    def of_data(self, values: Tensor) -> Tensor:
        return at_places(values.movedim(1, -2).flatten(-2), self.data_places)

    def on_grid(self, values: Tensor) -> Tensor:
        """From [B, C, ..., T] to [B, ..., S, F]."""
        return self._joined(values.unflatten(-1, self.shape))

    def _joined(self, values: Tensor) -> Tensor:
        """From [B, C, ..., a band's subcarriers] to [B, ..., F]."""
        return values.movedim(1, -2).flatten(-2)[..., : self.grid.subcarriers]

    def whole_channel(self, coefficients: Tensor, ramps: Ramps | None) -> Tensor:
        """[B, N, K, S, F]."""
        channel = self._channel(coefficients)
        return self.on_grid(
            channel if ramps is None else channel * self._factors(ramps)[:, :, None]
        )

    def no_ramps(self, like: Tensor) -> Ramps:
        """For the frames of a real tensor `like`, [B]."""
        slopes, _, wander = self.no_offsets(like)
        never = torch.zeros_like(like, dtype=torch.bool)
        return Ramps(slopes, slopes, wander, wander, is_found=never, is_moving=never)

    def no_offsets(self, like: Tensor) -> Offsets:
        slopes = like.new_zeros(like.shape[0], self.users)
        return Offsets(slopes, slopes, like.new_zeros(like.shape[0], self.users, self.shape[0]))

    def offsets(self, coefficients: Tensor, ramps: Ramps | None) -> Offsets:
        """In seconds and Hz. The delay is the mean over the user's paths.

        The ramp alone would depend on the prior, since it moves the paths to where that has most.
        """
        if ramps is None:
            return self.no_offsets(coefficients.real)
        by_user = coefficients.unflatten(-1, (self.users, -1))
        correlation = (by_user.conj() * (by_user @ self.offset_tables.lag.mT)).sum((1, 2, 4))
        is_counted = ramps.is_found.unsqueeze(-1) & (correlation != 0)
        slope = ramps.per_subcarrier + correlation.where(is_counted, 1).angle()
        return Offsets(
            delay=(0 - slope) / (2 * math.pi * self.grid.subcarrier_spacing),
            carrier_offset=ramps.per_symbol / (2 * math.pi * self.grid.symbol_duration),
            phase=ramps.wander,
        )

    def _factors(self, ramps: Ramps) -> Tensor:
        """[B, C, K, T]."""
        return ramps.factors(self.shape[1]).flatten(2).unsqueeze(1).expand(-1, self.bands, -1, -1)

    def shifted(self, sent: Tensor, ramps: Ramps | None) -> Tensor:
        return sent if ramps is None else sent * self._factors(ramps)

    def shifted_design(self, ramps: Ramps | None) -> Tensor:
        if ramps is None:
            return self.pilot_design[None]
        systems = self.distinct_designs.shape[1]
        factors = self.of_pilots(self._factors(ramps)).unflatten(2, (systems, -1)).mT
        return (self.pilot_design.unflatten(-1, (-1, self.rank)) * factors[..., None]).flatten(-2)

    def gram(
        self, mean: Tensor, variance: Tensor, weights: Tensor, rows: Tensor | slice = ALL_ROWS
    ) -> Tensor:
        """Over these symbols, on which the other arguments lie."""
        weighted = mean.conj().unsqueeze(2) * weights.unsqueeze(3)
        second = weighted.unsqueeze(4) * mean[:, :, None, None]
        second.diagonal(0, 3, 4).add_((variance.unsqueeze(2) * weights.unsqueeze(3)).mT)
        moments = second.flatten(3, 4).unflatten(-1, (-1, self.shape[1]))
        return self.products.on_rows(rows).gram(moments)

    def project(self, mean: Tensor, samples: Tensor) -> Tensor:
        turned = mean.unflatten(-1, self.shape).unsqueeze(3) * self.time_vectors[..., None]
        rows = samples.unflatten(-1, self.shape).flatten(0, 1)
        by_time = correlate_each(rows, turned.flatten(2, 3).flatten(0, 1))
        sums = (by_time @ self.frequency_conj).view(*samples.shape[:3], self.users, -1)
        return at_places(sums, self.pair_entries).flatten(3)

    def _channel(self, coefficients: Tensor) -> Tensor:
        return coefficients.unflatten(-1, (self.users, -1)) @ self.basis

    def signal(self, coefficients: Tensor, mean: Tensor) -> Tensor:
        return (self._channel(coefficients) * mean.unsqueeze(2)).sum(3)

    def power(self, covariance: Tensor) -> Tensor:
        return self.products.power(covariance).flatten(-2)

    def data_channel(self, coefficients: Tensor) -> Tensor:
        """`of_data(_channel(coefficients))`, by one factor after the other."""
        by_channel = coefficients.unflatten(-1, (coefficients.shape[-1] // self.rank, self.rank))
        by_band = by_channel @ self.basis_by_time
        by_time = self._joined(by_band.unflatten(-1, (-1, self.shape[1])))
        return self.data_rows.data_of(self.data_time_vectors @ by_time)

    def with_channel(
        self, given: Observation, coefficients: Tensor, ramps: Ramps | None
    ) -> dict[str, object]:
        response = self.data_channel(coefficients)
        if ramps is not None:
            response.mul_(self.of_data(self._factors(ramps)).unsqueeze(1))
        return {"response": response, "offsets": self.offsets(coefficients, ramps)}

    def symbol_spread(self, coefficients: Tensor, variance: Tensor) -> Tensor:
        return (self._channel(coefficients) * deviation(variance).unsqueeze(2)).flatten(3)
