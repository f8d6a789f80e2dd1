"""Rayleigh fading."""

import torch
from torch import Tensor

from ..kernels.random.op import FrameRandom
from .channel_model import ChannelModel, antenna_root
from .draws import Stream


class Rayleigh(ChannelModel):
    """The Kronecker model: at each end, antennas i and j have the correlation rho^|i - j|.

    `antenna_correlation` is the rho of each end that has none of its own.
    """

    is_complex = True

    def __init__(
        self,
        users: int,
        chips: int | None,
        antenna_correlation: float,
        fading: str,
        paths: int,
        receive_correlation: float | None = None,
        transmit_correlation: float | None = None,
    ) -> None:
        super().__init__(users, chips)
        self.varies = fading == "fast"
        self.taps = paths
        if self.varies and paths > 1:
            raise ValueError("fast fading does not go with several paths; use block fading")
        receive = antenna_correlation if receive_correlation is None else receive_correlation
        transmit = antenna_correlation if transmit_correlation is None else transmit_correlation
        self.roots = []
        if receive or transmit:
            self.roots = [antenna_root(receive, self.chips), antenna_root(transmit, users)]

    def draw(self, random: FrameRandom, dtype: torch.dtype, symbols: int) -> Tensor:
        last = symbols if self.varies else self.taps
        gains = random.normal(Stream.GAINS, self.chips, self.users, last, dtype=dtype)
        if self.roots:
            receive, send = (root.to(random.device, dtype) for root in self.roots)
            gains = torch.einsum("mn,bmjl,jk->bnkl", receive, gains, send)
        return gains / (self.chips * self.taps) ** 0.5
