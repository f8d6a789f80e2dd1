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

    @classmethod
    def of(cls, seen: Observation, expansion: Expansion, unit: Tensor) -> "Noise":
        noise = seen.sample_noise()
        axes = None
        level = noise.mean((1, 2), keepdim=True)
        if noise.shape[-1] > 1:
            if seen.pilots is None or seen.pilots.noise_var is None:
                raise ValueError("give a noise_var that changes in time to the grid's `observe`")
            weights = expansion.spread_out(level / noise, level / seen.pilots.noise_var)
        else:
            weights = (level / noise).unsqueeze(1) * expansion.is_used
        if seen.noise_correlation is not None:
            values, axes = torch.linalg.eigh(seen.noise_correlation.detach())
            weights = weights / values.clamp(min=1e-7)[:, None, :, None]
        return cls(level.flatten() / unit / unit, weights, axes)

    def turned(self, values: Tensor) -> Tensor:
        """[B, C, N, X] from the antennas to the axes."""
        return values if self.axes is None else self.axes.mH.unsqueeze(1) @ values

    def turned_back(self, values: Tensor) -> Tensor:
        return values if self.axes is None else self.axes.unsqueeze(1) @ values
