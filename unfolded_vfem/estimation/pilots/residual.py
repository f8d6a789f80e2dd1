"""What a channel estimate leaves unexplained, from which the shape of the noise follows."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...channel.grid import PRB, OFDMGrid
from ..moments import power
from .expansion import Expansion
from .gaussian_belief import Posterior
from .grid_expansion import GridExpansion
from .noise_weights import Noise


def block_sums(values: Tensor) -> Tensor:
    """From [..., F] to [..., blocks]. On CUDA, `index_add` would round anew in each run."""
    return pad(values, (0, -values.shape[-1] % PRB)).unflatten(-1, (-1, PRB)).sum(-1)


class SlotSymbols(NamedTuple):
    """The moments of what was sent on each place, [B, C, K, T], of which `counted` are used."""

    mean: Tensor
    variance: Tensor
    counted: Tensor  # [C, 1, T]

    @classmethod
    def of_pilots(cls, expansion: Expansion) -> "SlotSymbols":
        pilots = expansion.pilots[None]
        return cls(pilots, torch.zeros_like(pilots.real), expansion.is_pilot)

    @classmethod
    def with_data(cls, expansion: Expansion, mean: Tensor, variance: Tensor) -> "SlotSymbols":
        """The pilots, and data of these moments [B, K, Td]."""
        sent = expansion.spread_out(mean, None) + expansion.pilots
        return cls(sent, expansion.spread_out(variance, None), expansion.is_used)

    def select(self, frames: Tensor) -> "SlotSymbols":
        """Of some frames. Only the pilots alone are the same for all."""
        if self.mean.shape[0] == 1:
            return self
        return self._replace(mean=self.mean[frames], variance=self.variance[frames])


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
        posterior: Posterior,
        noise: Noise,
        symbols: SlotSymbols,
    ) -> "Residual":
        channel = noise.turned_back(posterior.mean)
        rest = (samples - expansion.signal(channel, symbols.mean)) * symbols.counted
        energies = (power(symbols.mean) + symbols.variance).unsqueeze(2)
        variances = expansion.kinds.by_band(expansion.power(posterior.blocks))
        errors = (variances * energies).sum(3) * symbols.counted
        spread = expansion.symbol_spread(channel, symbols.variance)
        return cls(rest, spread, errors.expand(rest.shape), symbols.counted)

    def covariance(self, axes: Tensor | None, least: Tensor) -> Tensor:
        """[B, N, N], with as many white samples as antennas mixed in, at the median eigenvalue."""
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
        """Its mean power, [B, N, 1]."""
        total = (power(self.of_means) + self.of_channel).sum((1, 3))
        return (total + power(self.of_symbols).sum((1, 3))).unsqueeze(-1) / self.counted.sum()

    def by_block(self, expansion: Expansion, grid: OFDMGrid) -> tuple[Tensor, Tensor]:
        """That of each antenna and resource block, on the data's places and on the pilots'."""
        assert isinstance(expansion, GridExpansion)
        places = self.of_means.shape[-1]
        spread = power(self.of_symbols).unflatten(-1, (-1, places)).sum(3) * self.counted
        terms = power(self.of_means) + spread + self.of_channel
        sums = block_sums(expansion.on_grid(terms).sum(-2))
        counts = block_sums(expansion.on_grid(self.counted[None]).sum(-2))
        # The antenna's mean counts as one more sample, for a block without pilots.
        means = (sums + self.by_antenna()) / (counts + 1)
        of_data = (grid.data_places % grid.subcarriers // PRB).to(means.device)
        of_pilots = (grid.pilot_places % grid.subcarriers // PRB).to(means.device)
        return means.index_select(2, of_data), means.index_select(2, of_pilots)
