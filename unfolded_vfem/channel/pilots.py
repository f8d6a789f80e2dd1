"""Where a frame's pilots lie: on an OFDM grid, or before the data."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.checks import check_tensor
from ..kernels.library import has_values
from ..support.limits import MAX_OFDM_SYMBOLS, MAX_SUBCARRIERS, MAX_TAPS, MAX_USERS
from ..support.messages import count_within
from .model import transmit
from .observation import Observation

CYCLIC_PREFIX = 1 / 14  # of 5G NR, on average over a slot


def _own_copy(name: str, values: Any, axes: str) -> Any:
    array = np.array(values.numpy(force=True) if isinstance(values, Tensor) else values)
    if array.dtype.kind not in "buifc" or array.ndim != len(axes.split()) or not array.size:
        raise ValueError(f"{name} must be numbers of shape [{axes}], got {list(array.shape)}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return array


def _why_inseparable(columns: Any) -> str | None:
    """`columns` [K, unknowns of a user, samples] is what each unknown puts on the pilots."""
    energies = np.square(np.abs(columns)).sum(-1)
    if (silent := np.flatnonzero(energies.min(1) == 0)).size:
        return f"user {silent[0]} has too few pilots, or none"
    rows = (columns / np.sqrt(energies)[..., None]).reshape(energies.size, -1)
    values, vectors = np.linalg.eigh(rows @ rows.conj().T)
    if values[0] > 1e-6:
        return None
    users = np.flatnonzero(np.abs(vectors[:, 0]).reshape(energies.shape).max(1) > 1e-3)
    return f"those of the users {users[:8].tolist()} are linearly dependent"


def _attached(seen: Observation, layout: Any, samples: Tensor, *, is_known: bool) -> Observation:
    if not is_known and layout.ambiguity:
        raise ValueError(f"the pilots cannot separate the users' channels: {layout.ambiguity}")
    if has_values(samples) and not samples.isfinite().all():
        raise ValueError("received contains NaN or infinity among the pilots' samples")
    seen = seen.replace(pilot_received=samples.to(seen.received.dtype))
    seen.layout = layout
    seen.knows_channel = is_known
    return seen


class OFDMGrid:
    """S symbols of F subcarriers, on each of which y = sum_k h_k b_k + n.

    Data fills the subcarriers of one symbol and then the next, as in Sionna.

    Args:
        pilots: what each user sends apart from data, [K, S, F]. Users may share an element.
        mask: [S, F], True where no data is sent. Without any pilot there, it is a null.
        subcarrier_spacing: in Hz.
        symbol_duration: in seconds; by default with the cyclic prefix of 5G NR.

    >>> OFDMGrid.comb(users=2, subcarriers=12).data_symbols
    144
    """

    taps = 1

    def __init__(
        self,
        pilots: Any,
        mask: Any,
        subcarrier_spacing: float = 30e3,
        *,
        symbol_duration: float | None = None,
    ) -> None:
        values = _own_copy("pilots", pilots, "K, S, F")
        unused = _own_copy("mask", mask, "S, F")
        self.users, self.symbols, self.subcarriers = values.shape
        count_within("users", self.users, 1, MAX_USERS)
        count_within("OFDM symbols", self.symbols, 1, MAX_OFDM_SYMBOLS)
        count_within("subcarriers", self.subcarriers, 1, MAX_SUBCARRIERS)
        if unused.shape != values.shape[1:] or not np.isin(unused, (0, 1)).all():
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
        self.ambiguity = _why_inseparable(values[:, None, has_pilot].astype(complex))

    @classmethod
    def comb(
        cls,
        users: int,
        subcarriers: int,
        pilot_symbols: Any = (2, 11),
        *,
        symbols: int = 14,
        subcarrier_spacing: float = 30e3,
    ) -> "OFDMGrid":
        """In the pilot symbols, user k sends on every K-th subcarrier, with K times the energy."""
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
        grid = self.pilots.to(symbols).flatten(1).expand(*symbols.shape[:-1], -1)
        grid = grid.index_copy(-1, self.data_places.to(symbols.device), symbols)
        return grid.unflatten(-1, (self.symbols, self.subcarriers))

    def _flat(self, name: str, values: Any, leading: str) -> Tensor:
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
        noise_var: Any = None,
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
        data = self.data_places.to(samples.device)
        pilots = self.pilot_places.to(samples.device)
        response = samples.new_zeros(1, samples.shape[1], self.users, 1)
        pilot_noise = None
        if channel is not None:
            response = self._flat("channel", channel, "B, N, K").index_select(-1, data)
            if response.shape[1:3] != (samples.shape[1], self.users):
                sizes = f"{samples.shape[1]} antennas and {self.users} users"
                raise ValueError(f"channel must have {sizes}, got {list(channel.shape)}")
        if np.ndim(noise_var) > 1:
            noise_var = self._noise(torch.as_tensor(noise_var).to(samples.device))
            if noise_var.shape[-1] > 1:
                noise_var, pilot_noise = (noise_var.index_select(-1, x) for x in (data, pilots))
        data_samples = samples.index_select(-1, data)
        seen = Observation(data_samples, response, noise_var=noise_var, noise_cov=noise_cov)
        if pilot_noise is not None and pilot_noise.numel():
            of_pilots = samples.index_select(-1, pilots), response[..., :1]
            seen = seen.replace(pilot_noise=Observation(*of_pilots, None, pilot_noise).noise_var)
        return _attached(seen, self, samples.index_select(-1, pilots), is_known=channel is not None)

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


class Preamble:
    """Known symbols `pilots` [K, P] before the data, on a channel of `taps` that stays the same.

    One tap is block fading.
    """

    def __init__(self, pilots: Any, taps: int = 1) -> None:
        values = _own_copy("pilots", pilots, "K, P")
        self.pilots = torch.from_numpy(values.astype(complex if np.iscomplexobj(values) else float))
        self.users, self.length = values.shape
        self.taps = count_within("taps", taps, 1, MAX_TAPS)
        count_within("users times taps", self.users * taps, 1, MAX_USERS)
        copies = [pad(self.pilots, (lag, 0))[:, : self.length] for lag in range(taps)]
        self.columns = torch.stack(copies, 1)  # [K, L, P]: on the samples that no data reaches
        self.ambiguity = _why_inseparable(self.columns.numpy())

    def place(self, symbols: Tensor) -> Tensor:
        """The users' data [..., K, T] after their pilots, as [..., K, P + T]."""
        wide = symbols.dtype.to_complex() if self.pilots.is_complex() else symbols.dtype
        pilots = self.pilots.to(symbols.device, wide).expand(*symbols.shape[:-1], -1)
        return torch.cat([pilots, symbols.to(wide)], -1)

    def without_echo(self, samples: Tensor, response: Tensor) -> Tensor:
        """The data's `samples`, less what the last pilots put on them through `response`."""
        if self.taps == 1:
            return samples
        echo = transmit(response, self.pilots.to(response)[None], True)[..., self.length :]
        return samples - pad(echo, (0, samples.shape[-1] - echo.shape[-1]))

    def observe(
        self,
        received: Tensor,
        noise_var: Any = None,
        *,
        channel: Tensor | None = None,
        noise_cov: Tensor | None = None,
    ) -> Observation:
        """As a grid's, for `received` [B, N, P + T + L - 1] and `channel` [B, N, K, L]."""
        check_tensor("received", received)
        if received.dim() not in (2, 3) or received.shape[-1] < self.length + self.taps:
            expected = f"[B, N, {self.length} + T + {self.taps - 1}]"
            raise ValueError(f"received must have shape {expected}, got {list(received.shape)}")
        if self.pilots.is_complex() and not received.is_complex():
            raise TypeError("the pilots are complex, so received must be complex too")
        if np.ndim(noise_var) == 3 and np.shape(noise_var)[-1] > 1:
            raise ValueError("with a preamble, noise_var cannot change in time")
        samples = received if received.dim() == 3 else received[None]
        shape = samples.shape[1], self.users, self.taps
        response = samples.new_zeros(1, *shape) if channel is None else channel
        check_tensor("channel", response)
        if response.dim() != 4 or response.shape[1:] != shape:
            raise ValueError(
                f"channel must have shape [B, *{list(shape)}], got {list(response.shape)}"
            )
        known: Any = {"taps" if self.taps > 1 else "signatures": response}
        data = samples[..., self.length :]
        seen = Observation(data, **known, noise_var=noise_var, noise_cov=noise_cov)
        seen = seen.replace(received=self.without_echo(seen.received, seen.response))
        return _attached(seen, self, samples[..., : self.length], is_known=channel is not None)

    def __repr__(self) -> str:
        return f"Preamble(users={self.users}, length={self.length}, taps={self.taps})"
