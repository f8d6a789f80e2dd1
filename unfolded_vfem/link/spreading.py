"""CDMA with random chips."""

import torch
from torch import Tensor

from ..kernels.random.op import FrameRandom
from .channel_model import ChannelModel
from .draws import Stream


class RandomSpreading(ChannelModel):
    def draw(self, random: FrameRandom, dtype: torch.dtype, symbols: int) -> Tensor:
        bits = random.bits(Stream.GAINS, self.chips, self.users, 1)
        return (1 - 2 * bits.to(dtype)) / self.chips**0.5


class Asynchronous(RandomSpreading):
    """Each user is late by a random number of chips, so a symbol spans two taps."""

    taps = 2

    def draw(self, random: FrameRandom, dtype: torch.dtype, symbols: int) -> Tensor:
        delays = random.words(Stream.DELAYS, 1, self.users, 1).long() % self.chips
        sent = torch.arange(self.chips, device=random.device).view(-1, 1, 1) - delays
        codes = super().draw(random, dtype, symbols).gather(1, sent % self.chips)
        return torch.cat([codes * (sent >= 0), codes * (sent < 0)], -1)
