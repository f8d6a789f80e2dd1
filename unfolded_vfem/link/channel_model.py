"""What a link needs from a channel model."""

import torch
from torch import Tensor

from ..kernels.random.op import FrameRandom

GAINS, DELAYS = range(10, 12)  # random streams


class ChannelModel:
    """Draws each frame's response. Every user's column has unit energy, on average if it fades."""

    taps = 1
    varies = False  # from symbol to symbol
    is_complex = False
    digest: str | None = None  # of what it read from a file

    def __init__(self, users: int, chips: int | None) -> None:
        self.users = users
        self.chips = chips or users

    def for_purpose(self, purpose: str) -> "ChannelModel":
        """A model with a finite number of channels keeps those of training apart."""
        return self

    def draw(self, random: FrameRandom, dtype: torch.dtype, symbols: int) -> Tensor:
        """[B or 1, N, K, 1 or T or L], or on an OFDM grid [B, N, K, S, F]."""
        raise NotImplementedError


def matrix_root(correlation: Tensor) -> Tensor:
    """S with S'S = R: the Cholesky factor, or where R is singular its square root."""
    factor, failed = torch.linalg.cholesky_ex(correlation, upper=True)
    if not failed:
        return factor
    values, vectors = torch.linalg.eigh(correlation)
    return vectors * values.clamp(min=0).sqrt() @ vectors.T
