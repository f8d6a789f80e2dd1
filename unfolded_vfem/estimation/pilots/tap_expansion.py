"""The expansion of block fading and ISI."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...channel.model import delayed
from ...channel.observation import Observation
from ...channel.preamble import Preamble
from .eigenbasis import BandSize, shared_eigenbasis
from .expansion import Expansion, deviation
from .gaussian_belief import add_blocks
from .offsets.ramps import Ramps
from .prior import PriorContent


class TapExpansion(Expansion):
    """One band, whose places are the frame's samples. The first factor runs over the taps."""

    def __init__(
        self, preamble: Preamble, content: PriorContent, dtype: torch.dtype, samples: int
    ) -> None:
        if content.prior.frequency.shape[1] > 1:
            raise ValueError("this prior is one of a grid; a Preamble needs ChannelPrior(tap_cov)")
        content.check_times(preamble.taps, "taps")
        size = BandSize(preamble.users, preamble.taps, 1)
        eigen = shared_eigenbasis(content, size, dtype, is_fine=False)
        super().__init__(eigen)
        self.preamble = preamble
        basis = eigen.vectors[0] / np.sqrt(preamble.taps)
        self.basis = eigen.tensor(basis.T)  # [R, L]
        self.taps = preamble.taps
        self.pilots = pad(preamble.pilots, (0, samples)).to(dtype)[None]
        self.is_used = torch.ones_like(self.pilots[:, :1].real)
        self.pilot_places = eigen.tensor(np.arange(preamble.length)[None])
        self.is_pilot = pad(self.is_used[..., : preamble.length], (0, samples))
        design = (self.basis @ preamble.columns.to(dtype)).flatten(0, 1).mT
        self._set_design(design[None, :, None].numpy(), np.array([0]))

    def spread_out(self, data: Tensor, pilots: Tensor | None) -> Tensor:
        if pilots is not None:
            return torch.cat([pilots, data], -1)[:, None]
        length = self.preamble.length
        return pad(data, (length, self.pilots.shape[-1] - length - data.shape[-1]))[:, None]

    def of_data(self, values: Tensor) -> Tensor:
        return values[:, 0] if values.shape[-1] == 1 else values[:, 0, ..., self.preamble.length :]

    def _by_tap(self, values: Tensor) -> Tensor:
        """[B, 1, K, T] to [B, K, L, T]."""
        shifted = delayed(values[:, 0], self.taps)[..., : values.shape[-1]]
        return shifted.unflatten(1, (self.users, -1))

    def _design(self, mean: Tensor) -> Tensor:
        """[B, 1, K R, T]."""
        return (self.basis @ self._by_tap(mean)).flatten(1, 2)[:, None]

    def gram(self, mean: Tensor, variance: Tensor, weights: Tensor) -> Tensor:
        design = self._design(mean)
        weights = weights[:, 0].unsqueeze(2)
        gram = (design.conj() * weights) @ design.mT
        spread = (self._by_tap(variance).unsqueeze(1) * weights.unsqueeze(2)).sum(-1)
        blocks = (self.basis.conj() * spread.unsqueeze(-2)) @ self.basis.mT
        return add_blocks(gram, blocks)[:, None]

    def project(self, mean: Tensor, samples: Tensor) -> Tensor:
        return samples @ self._design(mean).mH

    def signal(self, coefficients: Tensor, mean: Tensor) -> Tensor:
        return coefficients @ self._design(mean)

    def power(self, covariance: Tensor) -> Tensor:
        return covariance.diagonal(0, -2, -1).real.sum(-1, keepdim=True)

    def with_channel(
        self, given: Observation, coefficients: Tensor, ramps: Ramps | None
    ) -> dict[str, object]:
        taps = coefficients[:, 0].unflatten(-1, (self.users, -1)) @ self.basis
        return {"response": taps, "received": self.preamble.without_echo(given.received, taps)}

    def symbol_spread(self, coefficients: Tensor, variance: Tensor) -> Tensor:
        taps = coefficients.unflatten(-1, (self.users, -1)) @ self.basis
        return (taps * deviation(variance.sum(-1))[:, :, None, :, None]).flatten(3)
