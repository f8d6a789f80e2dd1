"""The expansion of an OFDM slot."""

import math

import numpy as np
import torch
from torch import Tensor

from ...channel.grid import DataRows, OFDMGrid, at_places
from ...channel.observation import Observation
from ...channel.records import Offsets
from ...kernels.products.op import correlate_each
from .basis_products import products_of
from .expansion import Expansion, deviation
from .offsets.ramps import Ramps
from .offsets.ranges import ranges_of
from .offsets.tables import tables_of
from .prior import ChannelPrior
from .row_tables import pilot_tables, slot_tables

ALL_ROWS = slice(None)


class GridExpansion(Expansion):
    """The first factor runs over the OFDM symbols, and the second over a band's subcarriers."""

    def __init__(
        self, grid: OFDMGrid, prior: ChannelPrior, dtype: torch.dtype, *, is_fine: bool = False
    ) -> None:
        self.grid = grid
        self.bands = -(-grid.subcarriers // prior.frequency.shape[1])
        if grid.subcarriers > 1 == prior.frequency.shape[1]:
            raise ValueError("this prior is one of taps; a grid needs ChannelPrior.generic or .fit")
        self.shape = grid.symbols, -(-grid.subcarriers // self.bands)
        super().__init__(grid, prior, dtype, self.shape, is_fine=is_fine)
        time, frequency = self.vectors
        i, j = self.pairs
        basis = (time[:, None, i] * frequency[None, :, j]).reshape(-1, self.rank)
        self.basis = self.tensor(basis.T)
        self.pair_entries = self.tensor(i * frequency.shape[1] + j)
        self.time_vectors = self.tensor(time.T)
        self.frequency_conj = self.tensor(frequency.conj())
        by_time = np.eye(time.shape[1])[i, :, None] * frequency.T[j, None]
        self.basis_by_time = self.tensor(by_time.reshape(self.rank, -1))  # [R, time vectors F]
        self.products = products_of(self)
        self._lay_out(grid, basis)

    def _lay_out(self, grid: OFDMGrid, basis: np.ndarray) -> None:
        symbols, width = self.shape

        def by_band(values: np.ndarray, filler: int) -> np.ndarray:
            widths = [(0, 0)] * (values.ndim - 1) + [(0, self.bands * width - grid.subcarriers)]
            cut = np.pad(values, widths, constant_values=filler)
            cut = np.moveaxis(cut.reshape(*values.shape[:-1], self.bands, width), -2, 0)
            return cut.reshape(*cut.shape[:-2], symbols * width)

        used = np.concatenate([grid.data_places.numpy(), grid.pilot_places.numpy()])
        numbers = np.full(symbols * grid.subcarriers, len(used))
        numbers[used] = np.arange(len(used))
        sources = by_band(numbers.reshape(symbols, -1), len(used))
        self.sources = self.tensor(sources.ravel())
        self.pilot_count = len(grid.pilot_places)
        data_places = np.argsort(sources.ravel(), kind="stable")[: grid.data_symbols]
        self.data_places = self.tensor(data_places)
        self.data_rows = DataRows.of(grid)
        self.data_time_vectors = self.tensor(self.vectors[0][self.data_rows.symbols])
        pilots = by_band(grid.pilots.numpy(), 0)
        self.pilots = self.tensor(pilots)
        is_pilot = np.asarray(pilots.any(1))
        self.is_used = self.tensor(sources[:, None] < len(used)).real
        places = np.argsort(~is_pilot, 1, kind="stable")[:, : is_pilot.sum(1).max()]
        sent = np.take_along_axis(pilots, places[:, None], 2).transpose(0, 2, 1)
        design = sent[..., None] * basis[places][:, :, None]
        self.pilot_places = self.tensor(places)
        self.is_pilot = self.tensor(is_pilot[:, None]).real
        systems = self.users if np.count_nonzero(pilots, 1).max() == 1 else 1
        self._set_design(design.reshape(*places.shape, systems, -1))
        self.shares_pilots = systems < self.users
        rows = np.flatnonzero(is_pilot.reshape(self.bands, symbols, width).any((0, 2)))
        fullest = pilots[is_pilot.sum(1).argmax()].reshape(self.users, symbols, width)
        self.offset_tables = tables_of(self, rows, ranges_of(grid, fullest))
        self.slot_tables = slot_tables(self, self.basis, self.products)
        self.pilot_tables = pilot_tables(self.slot_tables, self.tensor(rows), self.is_pilot)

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
        slopes = like.new_zeros(like.shape[0], self.users)
        wander = like.new_zeros(like.shape[0], self.users, self.shape[0])
        never = torch.zeros_like(like, dtype=torch.bool)
        return Ramps(slopes, slopes, wander, wander, is_found=never, is_moving=never)

    def offsets(self, coefficients: Tensor, ramps: Ramps | None) -> Offsets:
        """In seconds and Hz. The delay is the mean over the user's paths.

        The ramp alone would depend on the prior, since it moves the paths to where that has most.
        """
        if ramps is None:
            none = self.no_ramps(coefficients.real[:, 0, 0, 0])
            return Offsets(none.per_subcarrier, none.per_symbol, none.wander)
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
        systems = self.pilot_design.shape[1]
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
