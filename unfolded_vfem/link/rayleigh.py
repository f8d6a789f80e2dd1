"""Rayleigh fading."""

import torch
from torch import Tensor

from ..kernels.random.op import FrameRandom
from .channel_model import GAINS, ChannelModel, matrix_root


class Rayleigh(ChannelModel):
    """Kronecker model, with correlation rho^|i - j| between antennas i and j at each end."""

    is_complex = True

    def __init__(
        self, users: int, chips: int | None, antenna_correlation: float, fading: str, paths: int
    ) -> None:
        super().__init__(users, chips)
        self.varies = fading == "fast"
        self.taps = paths
        rho = antenna_correlation
        if self.varies and paths > 1:
            raise ValueError("fast fading does not go with several paths; use block fading")
        lines = [torch.arange(count, dtype=torch.float64) for count in (self.chips, users)]
        self.roots = [matrix_root(rho ** (line - line[:, None]).abs()) for line in lines if rho]

    def draw(self, random: FrameRandom, dtype: torch.dtype, symbols: int) -> Tensor:
        last = symbols if self.varies else self.taps
        gains = random.normal(GAINS, self.chips, self.users, last, dtype=dtype)
        if self.roots:
            receive, send = (root.to(random.device, dtype) for root in self.roots)
            gains = torch.einsum("mn,bmjl,jk->bnkl", receive, gains, send)
        return gains / (self.chips * self.taps) ** 0.5
