"""What a link needs from a channel model."""

import torch
from torch import Tensor

from ..kernels.random.op import FrameRandom


class ChannelModel:
    """Draws each frame's response. A user's column has unit energy, unless the model says more."""

    taps = 1
    varies = False  # from symbol to symbol
    is_complex = False
    digest: str | None = None  # of what a file or a user's class gave it

    def __init__(self, users: int, chips: int | None) -> None:
        self.users = users
        self.chips = chips or users

    def for_purpose(self, purpose: str) -> "ChannelModel":
        """A model with a finite number of channels keeps those of training apart."""
        return self

    def later(self, transmission: int) -> "ChannelModel":
        """The model that draws, from the same randomness, the channel of a retransmission."""
        raise NotImplementedError

    def user_energies(self) -> Tensor:
        """Each user's mean energy over all antennas and taps, [K] in float64."""
        return torch.ones(self.users, dtype=torch.float64)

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


def antenna_root(correlation: float, antennas: int) -> Tensor:
    """The root of the matrix with the entries correlation^|i - j|."""
    index = torch.arange(antennas, dtype=torch.float64)
    return matrix_root(correlation ** (index - index[:, None]).abs())
