"""Channels that are the same in every frame."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..kernels.random.op import FrameRandom
from .channel_model import ChannelModel, matrix_root


class Fixed(ChannelModel):
    """A `response` [N, K, L], with each user's scaled to unit energy."""

    def __init__(self, response: Tensor) -> None:
        chips, users, self.taps = response.shape
        super().__init__(users, chips)
        norms = torch.linalg.vector_norm(response, dim=(0, 2), keepdim=True)
        self.response = (response / norms.where(norms > 0, 1)).unsqueeze(0)
        self.is_complex = response.is_complex()

    def user_energies(self) -> Tensor:
        return self.response.abs().square().sum((0, 1, 3))  # a column of zeros stays so

    def draw(self, random: FrameRandom, dtype: torch.dtype, symbols: int) -> Tensor:
        return self.response.to(random.device, dtype)


def correlated(users: int, chips: int | None, correlation: float) -> Fixed:
    if chips not in (None, users):
        raise ValueError(f"a correlated channel has as many chips as users, got {chips}")
    if 1 + (users - 1) * correlation < 0:
        raise ValueError(f"{users} signatures cannot all have correlation {correlation}")
    matrix = correlation + (1 - correlation) * torch.eye(users, dtype=torch.float64)
    return Fixed(matrix_root(matrix).unsqueeze(-1))


def _numbers(values: Sequence[object]) -> Tensor:
    numbers = torch.tensor(values, dtype=torch.complex128)
    return numbers if numbers.imag.any() else numbers.real


def from_signatures(signatures: Sequence[Sequence[complex]]) -> Fixed:
    return Fixed(_numbers(signatures).unsqueeze(-1))


def from_taps(taps: Sequence[complex]) -> Fixed:
    return Fixed(_numbers(taps).view(1, 1, -1))
