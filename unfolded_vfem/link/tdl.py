"""The tapped delay lines of 3GPP, on an OFDM grid."""

import copy
import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..channel.grid import GridSize, OFDMGrid
from ..kernels.random.op import FrameRandom
from .channel_model import ChannelModel, antenna_root
from .draws import Stream

T = TypeVar("T")
_LINE_OF_SIGHT = 0.7  # its Doppler shift, as a share of the largest


class _Profile(NamedTuple):
    has_sight: bool  # the first tap is a line of sight
    delays: np.ndarray
    powers: np.ndarray  # they sum to one


@cache
def _profiles() -> dict[str, _Profile]:
    found = {}
    for line in Path(__file__).with_name("tdl_profiles.txt").read_text("ascii").splitlines():
        if not line.startswith("#"):
            name, sight, *taps = line.split()
            delays, decibels = np.array([tap.split(":") for tap in taps], float).T
            powers = 10 ** (decibels / 10)
            found[name] = _Profile(sight == "1", delays, powers / sum(powers))
    return found


def for_each(name: str, values: Sequence[T], users: int) -> list[T]:
    if len(values) not in (1, users):
        raise ValueError(f"{name} must list one value or {users}, got {len(values)}")
    return list(values) * (users // len(values))


class _Line:
    """One user's channel is time @ gains @ frequency, for white gains, plus any line of sight."""

    def __init__(
        self,
        grid: OFDMGrid | GridSize,
        profile: str,
        spread: float,
        doppler: float,
        symbols: np.ndarray,
    ) -> None:
        has_sight, delays, powers = _profiles()[profile]
        seconds = delays * (spread if len(profile) == 1 else 1e-9)
        offsets = np.arange(grid.subcarriers) * grid.subcarrier_spacing
        taps = np.sqrt(powers)[:, None] * np.exp(-2j * math.pi * np.outer(seconds, offsets))
        step = 2 * math.pi * doppler * grid.symbol_duration
        angles = step * symbols
        values, vectors = np.linalg.eigh(special.j0(step * np.abs(symbols - symbols[:, None])))
        is_kept = values > 1e-10
        signs = np.where(vectors[0] < 0, -1, 1)  # so that no library's choice changes the frames
        self.time = torch.tensor((vectors * signs)[:, is_kept] * np.sqrt(values[is_kept]))
        self.frequency = torch.tensor(taps[1:] if has_sight else taps)
        sight = np.outer(np.exp(1j * _LINE_OF_SIGHT * angles), taps[0])
        self.sight = torch.tensor(sight if has_sight else np.zeros_like(sight))


class TDL(ChannelModel):
    """Rayleigh taps with Jakes's Doppler spectrum, and unit power at each antenna.

    Args:
        slot_starts: the OFDM symbols at which a slot and its retransmissions begin.
    """

    is_complex = varies = True

    def __init__(
        self,
        grid: OFDMGrid | GridSize,
        chips: int | None,
        profiles: Sequence[str],
        delay_spread: Sequence[float],
        doppler: Sequence[float],
        antenna_correlation: float,
        receive_correlation: float | None = None,
        slot_starts: Sequence[int] = (0,),
    ) -> None:
        super().__init__(grid.users, chips)
        by_user = zip(
            for_each("profiles", profiles, self.users),
            for_each("delay_spread", delay_spread, self.users),
            for_each("doppler", doppler, self.users),
            strict=True,
        )
        symbols = np.add.outer(slot_starts, np.arange(grid.symbols)).ravel()
        self.lines = [_Line(grid, *own, symbols) for own in by_user]
        self.rows = slice(0, grid.symbols)  # those of `symbols` that it draws
        receive = antenna_correlation if receive_correlation is None else receive_correlation
        self.mixing = antenna_root(receive, self.chips).mT

    def later(self, transmission: int) -> "TDL":
        moved = copy.copy(self)
        length = self.rows.stop - self.rows.start
        moved.rows = slice(transmission * length, (transmission + 1) * length)
        return moved

    def user_energies(self) -> Tensor:
        return super().user_energies() * self.chips

    def draw(self, random: FrameRandom, dtype: torch.dtype, symbols: int) -> Tensor:
        """[B, N, K, S, F]."""
        sizes = [(line.time.shape[1], line.frequency.shape[0]) for line in self.lines]
        counts = [math.prod(size) for size in sizes]
        white = random.normal(Stream.GAINS, self.chips, sum(counts), dtype=dtype)
        phases = random.normal(Stream.DELAYS, self.users, 1, 1, 1, dtype=dtype).sgn().unbind(1)
        parts = (self.mixing.to(white) @ white).split(counts, -1)
        channels = [
            line.time[self.rows].to(white) @ gains.unflatten(-1, size) @ line.frequency.to(white)
            + phase * line.sight[self.rows].to(white)
            for line, gains, size, phase in zip(self.lines, parts, sizes, phases, strict=True)
        ]
        return torch.stack(channels, 2)
