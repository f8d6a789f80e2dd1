"""The noise of a frame with pilots: as weights for the channel's estimate, and estimated itself."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...channel.observation import Observation
from ..moments import power
from .expansion import Expansion
from .gaussian_belief import Posterior

NOISE_MODELS = ("auto", "given", "white", "antennas", "blocks", "covariance")
SHAPED = NOISE_MODELS[3:]
_BLOCK = 12  # subcarriers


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
            if seen.pilot_noise is None:
                raise ValueError("give a noise_var that changes in time to the grid's `observe`")
            weights = expansion.spread_out(level / noise, level / seen.pilot_noise)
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


class Residual(NamedTuple):
    """What is left of the samples on the places `counted` [C, 1, T], in three parts."""

    of_means: Tensor  # [B, C, N, T]
    of_symbols: Tensor  # columns [B, C, N, X]
    of_channel: Tensor  # variances along the noise's axes, [B, C, N, T]
    counted: Tensor

    @classmethod
    def of(
        cls,
        expansion: Expansion,
        samples: Tensor,
        belief: tuple[Posterior, Noise],
        symbols: tuple[Tensor, Tensor],
        counted: Tensor,
    ) -> "Residual":
        posterior, noise = belief
        mean, variance = symbols
        channel = noise.turned_back(posterior.mean)
        rest = (samples - expansion.signal(channel, mean)) * counted
        energies = (power(mean) + variance).unsqueeze(2)
        errors = (expansion.power(posterior.blocks) * energies).sum(3) * counted
        spread = expansion.symbol_spread(channel, variance)
        return cls(rest, spread, errors.expand(rest.shape), counted)

    def covariance(self, axes: Tensor | None, least: Tensor) -> Tensor:
        """With as many white samples as antennas mixed in, at the median eigenvalue."""
        total = sum((part @ part.mH).sum(1) for part in (self.of_means, self.of_symbols))
        errors = torch.diag_embed(self.of_channel.sum((1, 3))).to(self.of_means.dtype)
        scatter = total + (errors if axes is None else axes @ errors @ axes.mH)
        count = self.counted.sum()
        antennas = errors.shape[-1]
        values = torch.linalg.eigvalsh(scatter.detach()) / count
        usual = values[:, (antennas - 1) // 2].clamp(min=0) * antennas / (count + antennas)
        loading = (usual + least + 1e-6 * values[:, -1]).view(-1, 1, 1)
        identity = torch.eye(antennas, dtype=loading.dtype, device=loading.device)
        return scatter / (count + antennas) + loading * identity

    def by_antenna(self) -> Tensor:
        """[B, N, 1]."""
        total = (power(self.of_means) + self.of_channel).sum((1, 3))
        return (total + power(self.of_symbols).sum((1, 3))).unsqueeze(-1) / self.counted.sum()

    def by_block(self, expansion: Expansion) -> list[Tensor]:
        """For each antenna and resource block, on the data's places and on the pilots'."""
        grid = expansion.layout
        frames, _, antennas, places = self.of_means.shape
        ids = [x % grid.subcarriers // _BLOCK for x in (grid.data_places, grid.pilot_places)]
        ids = [x.to(self.counted.device)[None, None] for x in ids]
        block = expansion.spread_out(*ids).flatten()
        spread = power(self.of_symbols).unflatten(-1, (-1, places)).sum(3) * self.counted
        terms = (power(self.of_means) + spread + self.of_channel).transpose(1, 2).flatten(2)
        zeros = terms.new_zeros(frames, antennas, -(-grid.subcarriers // _BLOCK))
        counts = zeros[0, 0].index_add(0, block, self.counted.flatten())
        # The antenna's mean counts as one more sample, for a block without pilots.
        means = (zeros.index_add(2, block, terms) + self.by_antenna()) / (counts + 1)
        return [means.index_select(2, x.flatten()) for x in ids]


def shaped_noise(
    model: str,
    residual: Residual,
    expansion: Expansion,
    noise: Noise,
    scales: tuple[Tensor, Tensor],
) -> dict[str, Any]:
    """The changes to an observation for one of `SHAPED`. `scales` is (unit, least level)."""
    unit, least = (x.view(-1, 1, 1) for x in scales)
    if model == "covariance":
        return {"noise_cov": residual.covariance(noise.axes, least.flatten()) * unit * unit}
    if model == "antennas" or not hasattr(expansion.layout, "subcarriers"):
        return {"noise_var": (residual.by_antenna() + least) * unit * unit}
    data, pilots = ((x + least) * unit * unit for x in residual.by_block(expansion))
    return {"noise_var": data, "pilot_noise": pilots}
