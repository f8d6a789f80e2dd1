"""Least squares on the pilots: the baseline that needs no prior."""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...channel.grid import DataRows, OFDMGrid, at_places
from ...channel.observation import Observation
from ...channel.preamble import Preamble
from ...channel.records import ChannelUncertainty
from ...kernels.constants import making_tables, placed, placed_like
from ..base import MStep, SoftSymbols
from .channel_em import PilotLMMSE, required_pilots
from .interpolation import UserFilter, grid_filters


class _Matrix(NamedTuple):
    """A sparse one, as [most in a row, rows]."""

    columns: Tensor
    weights: Tensor

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "_Matrix":
        slots = matrix.indptr[:-1] + np.arange(np.diff(matrix.indptr).max())[:, None]
        is_filled = slots < matrix.indptr[1:]
        slots = slots.clip(max=matrix.nnz - 1)
        columns = torch.tensor(matrix.indices[slots]).long()
        return cls(columns, torch.tensor(matrix.data[slots] * is_filled))

    def times(self, values: Tensor) -> Tensor:
        """Along their last axis."""
        places = placed(self.columns, values.device).flatten()
        terms = at_places(values, places).unflatten(-1, self.columns.shape)
        return (terms * placed_like(self.weights, values)).sum(-2)

    def squared(self) -> "_Matrix":
        return self._replace(weights=self.weights.abs().square())


class _Interpolator(NamedTuple):
    """From the pilots' samples to all users' channels on the data's places, by `UserFilter`s."""

    lines: _Matrix  # [K L F, P]
    in_time: Tensor  # [K, symbols with data, L]
    rows: DataRows

    @classmethod
    def of(cls, grid: OFDMGrid, filters: Sequence[UserFilter]) -> "_Interpolator":
        rows = grid.data_rows
        most = max(own.in_time.shape[1] for own in filters)
        in_time = np.zeros((grid.users, len(rows.symbols), most))
        lines = []
        for user, own in enumerate(filters):
            count = own.in_time.shape[1]
            in_time[user, :, :count] = own.in_time[rows.symbols.numpy()]
            missing = (most - count) * grid.subcarriers, own.lines.shape[1]
            lines += [own.lines, sparse.csr_array(missing)]
        return cls(_Matrix.of(sparse.vstack(lines).tocsr()), torch.tensor(in_time), rows)

    def times(self, values: Tensor) -> Tensor:
        """From [..., P] to [..., K Td]."""
        users, _, count = self.in_time.shape
        lines = self.lines.times(values).unflatten(-1, (users, count, -1))
        if not lines.is_complex():
            return self.rows.data_of(placed_like(self.in_time, lines) @ lines).flatten(-2)
        parts = torch.view_as_real(lines).flatten(-2)  # a real product takes a third of the time
        by_symbol = (placed_like(self.in_time, parts) @ parts).unflatten(-1, (-1, 2))
        return self.rows.data_of(torch.view_as_complex(by_symbol)).flatten(-2)

    def squared(self) -> "_Interpolator":
        return self._replace(lines=self.lines.squared(), in_time=self.in_time.square())


class _PhaseTracker(NamedTuple):
    """The matrices of a user's `Tones`."""

    seen: _Matrix
    expected: _Matrix
    by_symbol: _Matrix

    def phasors(self, samples: Tensor) -> Tensor:
        """By which each symbol's tones differ from the full symbols' channel, [B, S]."""
        products = (self.seen.times(samples) * self.expected.times(samples).conj()).sum(1)
        sums = self.by_symbol.times(products)
        return sums.where(sums != 0, 1).sgn()


class _Filter(NamedTuple):
    layout: OFDMGrid | Preamble
    channel: _Matrix | _Interpolator  # from the pilots' samples to all users' channels
    error: _Matrix | _Interpolator  # the same from their noise to its variance
    trackers: dict[int, _PhaseTracker]  # by user

    @classmethod
    def of(cls, layout: OFDMGrid | Preamble) -> "_Filter":
        if not isinstance(layout, OFDMGrid):
            inverse = np.linalg.pinv(layout.columns.flatten(0, 1).numpy().T)
            matrix = _Matrix.of(sparse.csr_array(inverse))
            return cls(layout, matrix, matrix.squared(), {})
        filters = grid_filters(layout)
        trackers = {
            user: _PhaseTracker._make(map(_Matrix.of, own.tones))
            for user, own in enumerate(filters)
            if own.tones is not None
        }
        channel = _Interpolator.of(layout, filters)
        return cls(layout, channel, channel.squared(), trackers)

    def error_variance(self, noise: Tensor) -> Tensor:
        """Of all users' channels together, for the `noise` on the pilots, [..., P]."""
        return self.error.times(noise).unflatten(-1, (self.layout.users, -1)).sum(-2)

    def tracked(self, response: Tensor, samples: Tensor, grid: OFDMGrid) -> Tensor:
        """`response` [B, N, K, Td], with each symbol turned as its few tones are."""
        if not self.trackers:
            return response
        symbols = placed(grid.data_places, samples.device) // grid.subcarriers
        by_user = list(response.unbind(2))
        for user, tracker in self.trackers.items():
            by_user[user] = by_user[user] * tracker.phasors(samples)[:, None, symbols]
        return torch.stack(by_user, 2)


@lru_cache(maxsize=16)
@making_tables()
def _filter_of(layout: OFDMGrid | Preamble) -> _Filter:
    return _Filter.of(layout)


@lru_cache(maxsize=16)
@making_tables()
def _unit_error(layout: OFDMGrid | Preamble, pilots: int) -> Tensor:
    return _filter_of(layout).error_variance(torch.ones(pilots, dtype=torch.float64, device="cpu"))


@cache
def _noise_estimator() -> PilotLMMSE:
    """Least squares leaves nothing of the pilots, so the noise takes a prior to be seen."""
    return PilotLMMSE()


class PilotLS(MStep):
    """h = y / pilot, interpolated linearly in frequency and then in time; data never refine it.

    Users who share pilots are separated on the fewest neighbouring ones that can. A symbol with
    only a few pilot tones, as in 802.11, takes the channel of the full symbols, turned by the
    common phase of its tones. For a `Preamble` it is the pseudo-inverse. The detector gets the
    variance that noise leaves in the estimate. Without a `noise_var`, it takes `PilotLMMSE`'s.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> grid = vfem.OFDMGrid.comb(users=1, subcarriers=12)
        >>> seen = grid.observe(0.5j * grid.place(torch.ones(1, 1, 144)), noise_var=1e-3)
        >>> bool((vfem.PilotLS().start(seen).signatures - 0.5j).abs().max() < 1e-6)
        True
    """

    estimates = frozenset({"channel"})
    refines = False

    def start(self, given: Observation) -> Observation:
        pilots = required_pilots("PilotLS", given)
        if given.noise_var is None:
            given = given.replace(noise_var=_noise_estimator().start(given).noise_var)
        if pilots.knows_channel:
            return given
        layout = pilots.layout
        assert isinstance(layout, OFDMGrid | Preamble)
        samples = pilots.received
        own = _filter_of(layout)
        response = own.channel.times(samples).unflatten(-1, (layout.users, -1))
        noise = given.sample_noise() if pilots.noise_var is None else pilots.noise_var
        if noise.shape[-1] == 1:
            error = noise * placed_like(_unit_error(layout, samples.shape[-1]), noise)
        else:
            error = own.error_variance(noise)
        if isinstance(layout, OFDMGrid):
            response = own.tracked(response, samples, layout)
            return given.replace(response=response, uncertainty=ChannelUncertainty(error))
        return given.replace(
            response=response,
            uncertainty=ChannelUncertainty(error.sum(-1, keepdim=True)),
            received=layout.without_echo(given.received, response),
        )

    def channel_power(self, current: Observation) -> Tensor:
        """Less what the noise adds to it."""
        powers = super().channel_power(current)
        if current.uncertainty is None:
            return powers
        errors = current.uncertainty.variance.detach().mean((1, 2)) / powers.shape[1]
        return (powers - errors.unsqueeze(1)).clamp(min=0)

    def update(self, given: Observation, current: Observation, symbols: SoftSymbols) -> Observation:
        return current
