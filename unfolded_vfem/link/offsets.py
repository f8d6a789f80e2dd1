"""Random timing and carrier offsets, and phase noise, for the users of an OFDM link."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..channel.grid import OFDMGrid
from ..channel.records import Offsets
from ..kernels.random.op import FrameRandom

_DELAYS, _CARRIERS, _PHASES = range(6, 9)  # random streams


class OffsetModel(NamedTuple):
    """Each user of each slot draws its own. The names are those of the settings."""

    timing_offset: float  # the largest either way, in seconds
    carrier_offset: float  # the same in Hz
    phase_noise: float  # the deviation of the phase's step from one symbol to the next, in radians
    ici: bool  # whether a carrier offset also leaks each subcarrier into the others

    def draw(self, random: FrameRandom, grid: OFDMGrid, dtype: torch.dtype) -> Offsets:
        def uniform(stream: int, largest: float) -> Tensor:
            normal = random.normal(stream, grid.users, dtype=dtype)
            return largest * torch.erf(normal / math.sqrt(2))

        walk = random.normal(_PHASES, grid.users, grid.symbols, dtype=dtype).cumsum(-1)
        return Offsets(
            delay=uniform(_DELAYS, self.timing_offset),
            carrier_offset=uniform(_CARRIERS, self.carrier_offset),
            phase=self.phase_noise * (walk - walk.mean(-1, keepdim=True)),
        )

    def apply(
        self, offsets: Offsets, grid: OFDMGrid, response: Tensor, sent: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each element's channel with the offsets, [B, N, K, S, F], and the noiseless slot."""
        response = response * _factors(offsets, grid).unsqueeze(1)
        signals = response * sent.unsqueeze(1)
        if not (self.ici and self.carrier_offset):
            return response, signals.sum(2)
        shifts = offsets.carrier_offset / grid.subcarrier_spacing
        return response * shifts.sinc()[:, None, :, None, None], _leaked(signals, shifts).sum(2)


def _factors(offsets: Offsets, grid: OFDMGrid) -> Tensor:
    """What they multiply each user's channel by, [B, K, S, F]."""
    like = offsets.delay
    times = torch.arange(grid.symbols).to(like) * grid.symbol_duration
    frequencies = torch.arange(grid.subcarriers).to(like) * grid.subcarrier_spacing
    in_time = 2 * math.pi * offsets.carrier_offset.unsqueeze(-1) * times + offsets.phase
    in_frequency = 2 * math.pi * offsets.delay.unsqueeze(-1) * frequencies
    return torch.exp(1j * (in_time.unsqueeze(-1) - in_frequency.unsqueeze(-2)))


def _leaked(signals: Tensor, shifts: Tensor) -> Tensor:
    """The users' `signals` [B, N, K, S, F] after the FFT, if they are off by `shifts` [B, K].

    Subcarrier f then gives (-1)^d sinc(shift - d) of itself to subcarrier f + d. Shifts are in
    subcarriers, and phases are those of the middle of the FFT's window.
    """
    width = signals.shape[-1]
    distances = torch.arange(2 * width).to(shifts).roll(width) - width
    signs = 1 - 2 * (distances % 2)
    weights = signs * torch.sinc(shifts.unsqueeze(-1) - distances)
    spectrum = torch.fft.fft(signals, 2 * width) * torch.fft.fft(weights)[:, None, :, None]
    return torch.fft.ifft(spectrum)[..., :width]
