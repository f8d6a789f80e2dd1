"""An OFDM slot: where its pilots and its data lie."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.checks import check_tensor
from ..kernels.constants import making_tables, placed
from ..kernels.library import has_values
from ..support.limits import MAX_ELEMENTS, MAX_OFDM_SYMBOLS, MAX_SUBCARRIERS, MAX_USERS
from ..support.messages import count_within
from .arguments import Numbers, check_values, read_by_frame
from .layouts import checked_array, why_inseparable, with_pilots
from .observation import Observation
from .records import Pilots
from .spreading import Spreading

CYCLIC_PREFIX = 1 / 14  # of 5G NR, on average over a slot
PRB = 12  # the subcarriers of a resource block


def _check_sizes(users: int, symbols: int, subcarriers: int) -> None:
    count_within("users", users, 1, MAX_USERS)
    count_within("OFDM symbols", symbols, 1, MAX_OFDM_SYMBOLS)
    count_within("subcarriers", subcarriers, 1, MAX_SUBCARRIERS)
    if users * symbols * subcarriers > MAX_ELEMENTS:
        raise ValueError(
            f"a grid of {users} users, {symbols} symbols and {subcarriers} subcarriers exceeds the "
            f"limit of {MAX_ELEMENTS} elements"
        )


def at_places(values: Tensor, places: Tensor) -> Tensor:
    """`values[..., places]`, for which `index_select` takes four times as long."""
    return values.gather(-1, placed(places, values.device).expand(*values.shape[:-1], -1))


class GridSize(NamedTuple):
    """What a channel model needs of an `OFDMGrid`."""

    users: int
    symbols: int
    subcarriers: int
    subcarrier_spacing: float
    symbol_duration: float


class Window(NamedTuple):
    """The rectangle that a grid takes of its carrier's slot."""

    shape: tuple[int, int]  # of the whole slot
    rows: slice
    columns: slice

    def cut(self, whole: Tensor) -> Tensor:
        """From the whole slot to [..., rows, columns]."""
        return whole[..., self.rows, self.columns]

    def padded(self, values: Tensor) -> Tensor:
        """From [..., rows, columns] to the whole slot, with zeros around."""
        whole = values.new_zeros(*values.shape[:-2], *self.shape)
        whole[..., self.rows, self.columns] = values
        return whole


class OFDMGrid:
    """S symbols of F subcarriers, on each of which y = sum_k h_k b_k + n.

    Data fills the subcarriers of one symbol and then the next, as in Sionna.

    Args:
        pilots: what each user sends apart from data, [K, S, F]. Users may share an element.
        mask: [S, F], True where no data is sent. Without any pilot there, it is a null.
        subcarrier_spacing: in Hz.
        symbol_duration: in seconds; by default with the cyclic prefix of 5G NR.
        transform_precoding: whether all users, or which of them, pass the data of each OFDM symbol
            through a unitary DFT. Then b is that DFT's output, and detectors undo it.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> grid = vfem.OFDMGrid.comb(users=2, subcarriers=12)
        >>> grid.data_symbols
        144
        >>> sent = grid.place(torch.ones(3, 2, 144))
        >>> grid.observe(sent, noise_var=0.1).received.shape
        torch.Size([3, 2, 144])
    """

    taps = 1
    spreading: Spreading | None = None

    def __init__(
        self,
        pilots: Numbers,
        mask: Numbers,
        subcarrier_spacing: float = 30e3,
        *,
        symbol_duration: float | None = None,
        transform_precoding: bool | Sequence[bool] = False,
    ) -> None:
        values = checked_array("pilots", pilots, "K, S, F")
        unused = checked_array("mask", mask, "S, F")
        self.users, self.symbols, self.subcarriers = values.shape
        _check_sizes(*values.shape)
        if unused.shape != values.shape[1:] or (unused != unused.astype(bool)).any():
            shapes = f"{list(values.shape[1:])} as the pilots have, got {list(unused.shape)}"
            raise ValueError(f"mask must hold True and False, in the shape {shapes}")
        unused = unused.astype(bool)
        has_pilot = values.any(0)
        if (has_pilot & ~unused).any() or unused.all():
            raise ValueError("mask must be True wherever a pilot is sent, and False for the data")
        if not 0 < subcarrier_spacing < math.inf or not 0 < (symbol_duration or 1) < math.inf:
            raise ValueError("subcarrier_spacing and symbol_duration must be positive")
        self.subcarrier_spacing = float(subcarrier_spacing)
        self.symbol_duration = symbol_duration or (1 + CYCLIC_PREFIX) / self.subcarrier_spacing
        self.pilots = torch.from_numpy(values.astype(complex))
        self.mask = torch.from_numpy(unused)
        self.data_places = torch.from_numpy(np.flatnonzero(~unused))
        self.pilot_places = torch.from_numpy(np.flatnonzero(has_pilot))
        self.data_symbols = len(self.data_places)
        self.ambiguity = why_inseparable(values[:, None, has_pilot].astype(complex))
        if np.any(transform_precoding):
            self.spreading = Spreading.of(~unused, transform_precoding, self.users)

    @classmethod
    def comb(
        cls,
        users: int,
        subcarriers: int,
        pilot_symbols: Iterable[int] = (2, 11),
        *,
        symbols: int = 14,
        subcarrier_spacing: float = 30e3,
    ) -> "OFDMGrid":
        """In the pilot symbols, user k sends on every K-th subcarrier, with K times the energy."""
        _check_sizes(users, symbols, subcarriers)
        rows = sorted(set(pilot_symbols))
        if not 0 < len(rows) < symbols or rows[0] < 0 or rows[-1] >= symbols:
            raise ValueError(f"pilot_symbols must be some of 0 to {symbols - 1}, got {rows}")
        mask = np.zeros((symbols, subcarriers), bool)
        index = np.arange(subcarriers)
        mask[rows] = True
        chirp = np.exp(1j * math.pi * index * index / subcarriers)
        is_own = index % users == np.arange(users).reshape(-1, 1, 1)
        return cls(mask * is_own * chirp * math.sqrt(users), mask, subcarrier_spacing)

    def place(self, symbols: Tensor) -> Tensor:
        """The users' data [..., K, data_symbols] among their pilots, as [..., K, S, F]."""
        if symbols.shape[-2:] != (self.users, self.data_symbols):
            shapes = f"[..., {self.users}, {self.data_symbols}], got {list(symbols.shape)}"
            raise ValueError(f"the grid takes symbols of shape {shapes}")
        symbols = symbols.to(symbols.dtype.to_complex())
        if self.spreading is not None:
            symbols = self.spreading.spread(symbols)
        grid = self.pilots.to(symbols).flatten(1).expand(*symbols.shape[:-1], -1)
        grid = grid.index_copy(-1, self.data_places.to(symbols.device), symbols)
        return grid.unflatten(-1, (self.symbols, self.subcarriers))

    def spread(self, data: Tensor, pilots: Tensor | None = None) -> Tensor:
        """The values on the data's places and the pilots' as [..., S, F], with zeros elsewhere."""
        grid = data.new_zeros(*data.shape[:-1], self.mask.numel())
        grid[..., self.data_places] = data
        if pilots is not None:
            grid[..., self.pilot_places] = pilots
        return grid.unflatten(-1, self.mask.shape)

    def samples_of(self, seen: Observation) -> Tensor:
        """The reverse of `observe`, [B, N, S, F], with the observation's `nulls` if it has any."""
        assert seen.pilots is not None
        samples = self.spread(seen.received, seen.pilots.received)
        if seen.nulls is not None:
            samples.flatten(-2)[..., self.null_places] = seen.nulls
        return samples

    @cached_property
    def null_places(self) -> Tensor:
        with making_tables():
            is_null = self.mask.numpy() & ~self.pilots.numpy().any(0)
            return torch.from_numpy(np.flatnonzero(is_null))

    @cached_property
    def data_rows(self) -> "DataRows":
        with making_tables():
            return DataRows.of(self)

    def _data_of(self, values: Tensor) -> Tensor:
        """From [..., S F]. Whole symbols are far quicker to copy than single places."""
        if self.data_rows.places is not None:
            return at_places(values, self.data_places)
        symbols = placed(self.data_rows.symbols, values.device)
        return values.unflatten(-1, self.mask.shape).index_select(-2, symbols).flatten(-2)

    def _flat(self, name: str, values: Tensor, leading: str) -> Tensor:
        check_tensor(name, values)
        shape = (self.symbols, self.subcarriers)
        axes = len(leading.split())
        if values.shape[-2:] != shape or values.dim() - axes not in (1, 2):
            expected = f"[{leading}, {shape[0]}, {shape[1]}]"
            raise ValueError(f"{name} must have shape {expected}, got {list(values.shape)}")
        return (values if values.dim() == axes + 2 else values[None]).flatten(-2)

    def observe(
        self,
        received: Tensor,
        noise_var: Numbers | None = None,
        *,
        channel: Tensor | None = None,
        noise_cov: Tensor | None = None,
    ) -> Observation:
        """What a receiver takes.

        Args:
            received: [B, N, S, F], complex, in any units.
            noise_var: a number, [B], or [B, N, S, F] with any axis of length one.
            channel: [B, N, K, S, F], where it is known. `ChannelEM` then leaves it as it is.
            noise_cov: in place of `noise_var`, [B, N, N]. With neither, `ChannelEM` estimates it.
        """
        samples = self._flat("received", received, "B, N")
        if not samples.is_complex():
            raise TypeError(f"received must be complex, got {samples.dtype}")
        pilots = self.pilot_places
        response = samples.new_zeros(1, samples.shape[1], self.users, 1)
        pilot_noise = None
        if channel is not None:
            response = self._data_of(self._flat("channel", channel, "B, N, K"))
            if response.shape[1:3] != (samples.shape[1], self.users):
                sizes = f"{samples.shape[1]} antennas and {self.users} users"
                raise ValueError(f"channel must have {sizes}, got {list(channel.shape)}")
        if noise_var is not None and np.ndim(noise_var) > 1:
            noise_var = self._noise(torch.as_tensor(noise_var).to(samples.device))
            if noise_var.shape[-1] > 1:
                pilot_noise = at_places(noise_var, pilots) if len(pilots) else None
                noise_var = self._data_of(noise_var)
        seen = Observation(
            self._data_of(samples), response, noise_var=noise_var, noise_cov=noise_cov
        )
        pilot_samples = at_places(samples, pilots)
        pilot_noise = read_by_frame("noise_var", pilot_noise, pilot_samples)
        if pilot_noise is not None and has_values(pilot_noise):
            check_values("noise_var", pilot_noise)
        return with_pilots(
            seen, Pilots(self, pilot_samples, pilot_noise, knows_channel=channel is not None)
        )

    def _noise(self, values: Tensor) -> Tensor:
        shape = self.symbols, self.subcarriers
        sizes = zip(values.shape[2:], shape, strict=False)
        if values.dim() != 4 or any(size not in (1, full) for size, full in sizes):
            raise ValueError(
                f"noise_var must have shape [B], or [B, N, {shape[0]}, {shape[1]}] with any axis "
                f"of length one; got {list(values.shape)}"
            )
        return (values if values.shape[2:] == (1, 1) else values.expand(-1, -1, *shape)).flatten(2)

    def __repr__(self) -> str:
        sizes = f"users={self.users}, symbols={self.symbols}, subcarriers={self.subcarriers}"
        return f"OFDMGrid({sizes}, data_symbols={self.data_symbols})"


class DataRows(NamedTuple):
    """The symbols that carry any data, laid end to end."""

    symbols: Tensor  # their numbers
    places: Tensor | None  # of the data within them, or None if the data fill them

    @classmethod
    def of(cls, grid: OFDMGrid) -> "DataRows":
        is_data = ~grid.mask.numpy()
        symbols = np.flatnonzero(is_data.any(1))
        places = (
            None if is_data[symbols].all() else torch.from_numpy(np.flatnonzero(is_data[symbols]))
        )
        return cls(torch.from_numpy(symbols), places)

    def data_of(self, rows: Tensor) -> Tensor:
        """From [..., these symbols, F] to [..., Td]."""
        values = rows.flatten(-2)
        return values if self.places is None else at_places(values, self.places)


def interpolated(grid: OFDMGrid, data: Tensor) -> Tensor:
    """From the data's places to [..., S, F]: linearly in time, and held beyond the outer ones."""
    is_data = ~grid.mask.numpy()
    patterns, kinds = np.unique(is_data.T, axis=0, return_inverse=True)
    symbols = np.arange(grid.symbols)
    spread = grid.spread(data)
    filled = torch.zeros_like(spread)
    for kind, rows in enumerate(map(np.flatnonzero, patterns)):
        if len(rows):
            weights = [np.interp(symbols, rows, rows == row) for row in symbols]
            is_own = torch.from_numpy(kinds.ravel() == kind).to(data.device)
            filled = filled + torch.from_numpy(np.array(weights).T).to(data) @ (spread * is_own)
    return filled
