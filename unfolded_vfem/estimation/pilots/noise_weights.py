"""The noise of a frame with pilots, as weights for the channel's estimate."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...channel.observation import Observation
from .expansion import Expansion


def stated_level(given: Observation, unit: Tensor) -> Tensor:
    """The observation's mean noise variance, [B], for samples that are scaled by 1 / `unit`."""
    return given.sample_noise().mean((1, 2)) / unit / unit


class Noise(NamedTuple):
    """Along `axes` the antennas' noises are independent, with the variances level / weights."""

    level: Tensor  # [B]
    weights: Tensor  # [B, C, G, T], zero on nulls
    axes: Tensor | None  # [B, N, N]
    steady_weights: Tensor | None  # [B, G], if they are the same on all places

    @classmethod
    def of(cls, seen: Observation, expansion: Expansion, unit: Tensor) -> "Noise":
        noise = seen.sample_noise()
        level = noise.mean((1, 2), keepdim=True)
        axes = None
        scale = level
        if seen.noise_correlation is not None:
            values, axes = torch.linalg.eigh(seen.noise_correlation.detach())
            scale = level / values.clamp(min=1e-7).unsqueeze(-1)
        steady_weights = None
        if noise.shape[-1] == 1:
            steady_weights = (scale / noise)[..., 0]
            weights = steady_weights[:, None, :, None] * expansion.is_used
        elif seen.pilots is None or seen.pilots.noise_var is None:
            raise ValueError("give a noise_var that changes in time to the grid's `observe`")
        else:
            weights = expansion.spread_out(scale / noise, scale / seen.pilots.noise_var)
        return cls(level.flatten() / unit / unit, weights, axes, steady_weights)

    @classmethod
    def white(cls, seen: Observation, expansion: Expansion, unit: Tensor) -> "Noise":
        """`of`, for one variance in each frame."""
        frames = unit.shape[0]
        level = seen.known_noise().reshape(frames) / unit / unit
        weights = expansion.is_used.expand(frames, -1, -1, -1)
        return cls(level, weights, None, unit.new_ones(frames, 1))

    @property
    def is_white(self) -> bool:
        is_one = self.steady_weights is not None and self.steady_weights.shape[1] == 1
        return is_one and self.axes is None

    def turned(self, values: Tensor) -> Tensor:
        """[B, C, N, X] from the antennas to the axes."""
        return values if self.axes is None else self.axes.mH.unsqueeze(1) @ values

    def turned_back(self, values: Tensor) -> Tensor:
        return values if self.axes is None else self.axes.unsqueeze(1) @ values
