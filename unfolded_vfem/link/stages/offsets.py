"""Random timing and carrier offsets, and phase noise, for the users of an OFDM link."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ...channel.grid import OFDMGrid
from ...channel.records import Offsets
from ...kernels.random.op import FrameRandom
from ..draws import Stream


class RadioOffsets(nn.Module):
    """Multiplies each user's channel by exp(j (2 pi carrier_offset t - 2 pi delay f + phase)).

    It acts within the channel, where the users' signals are still apart.

    Args:
        timing_offset, carrier_offset: the largest either way, in seconds and Hz.
        phase_noise: the deviation of the phase's step from one symbol to the next, in radians.
        ici: whether a carrier offset also leaks each subcarrier into the others.
    """

    def __init__(
        self,
        grid: OFDMGrid,
        *,
        timing_offset: float,
        carrier_offset: float,
        phase_noise: float,
        ici: bool,
    ) -> None:
        super().__init__()
        self.grid = grid
        self.timing_offset = timing_offset
        self.carrier_offset = carrier_offset
        self.phase_noise = phase_noise
        self.leaks = ici and carrier_offset > 0

    def draw(self, random: FrameRandom, owners: Sequence[int], dtype: torch.dtype) -> Offsets:
        """Each user of each slot draws its own, for all the streams that it owns."""

        def normal(stream: Stream, *shape: int) -> Tensor:
            by_user = random.normal(stream, self.grid.users, *shape, dtype=dtype)
            return by_user[:, list(owners)]

        def uniform(stream: Stream, largest: float) -> Tensor:
            return largest * torch.erf(normal(stream) / math.sqrt(2))

        walk = normal(Stream.PHASE_NOISE, self.grid.symbols).cumsum(-1)
        return Offsets(
            delay=uniform(Stream.TIMING_OFFSETS, self.timing_offset),
            carrier_offset=uniform(Stream.CARRIER_OFFSETS, self.carrier_offset),
            phase=self.phase_noise * (walk - walk.mean(-1, keepdim=True)),
        )

    def forward(self, sent: Tensor, response: Tensor, offsets: Offsets) -> tuple[Tensor, Tensor]:
        """The noiseless slot, and each element's channel with the offsets, [B, N, K, S, F]."""
        response = response * _factors(offsets, self.grid).unsqueeze(1)
        signals = response * sent.unsqueeze(1)
        if not self.leaks:
            return signals.sum(2), response
        shifts = offsets.carrier_offset / self.grid.subcarrier_spacing
        return _leaked(signals, shifts).sum(2), response * shifts.sinc()[:, None, :, None, None]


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
