"""Turns what an observation does not know exactly into noise that a detector can take."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.whitening.op import whitened
from .noise import whitening_matrix
from .records import ChannelUncertainty, Distortion

_LEAST_VARIANCE = 1e-20  # a root has no gradient at zero


def mixed(mixing: Tensor, response: Tensor, received: Tensor) -> tuple[Tensor, Tensor]:
    """With the antennas mixed by [B, N, N]."""
    return (mixing @ response.flatten(2)).view(response.shape), mixing @ received


class Signals(NamedTuple):
    """The tensors of an `Observation` that have these names. No method changes a likelihood."""

    received: Tensor
    response: Tensor
    noise_var: Tensor  # [B, 1 or N, 1 or T]
    noise_correlation: Tensor | None

    def with_error(self, uncertainty: ChannelUncertainty, weight: Tensor | None) -> "Signals":
        """Its variance, `weight` times, joins the noise."""
        variance, axes = uncertainty
        variance = variance if weight is None else weight * variance
        if axes is None or self.noise_correlation is None:
            return self._replace(noise_var=self.noise_var + variance)
        eigenvalues = (axes.conj() * (self.noise_correlation @ axes)).sum(1).real
        response, received = mixed(axes.mH, self.response, self.received)
        return Signals(received, response, self.noise_var * eigenvalues[..., None] + variance, None)

    def without_interferers(self, channels: Tensor) -> "Signals":
        """Of Gaussian symbols of unit power, which arrive through `channels` [B, N, I, T]."""
        if not channels.shape[2]:
            return self
        response = self.response.expand(-1, -1, -1, self.received.shape[-1])
        white = whitened(self.received, response, channels, self.noise_var)
        return Signals(*white, self.noise_correlation)

    def without_distortion(self, distortion: Distortion) -> "Signals":
        """From y = H (b + d) + n to y - H E[d], in which H (d - E[d]) + n is made white."""
        own = self._decorrelated()
        rest = own.received - (own.response * distortion.mean.unsqueeze(1)).sum(2)
        deviation = distortion.variance.clamp(min=_LEAST_VARIANCE).sqrt()
        return own._replace(received=rest).without_interferers(own.response * deviation[:, None])

    def _decorrelated(self) -> "Signals":
        """The noise keeps its determinant."""
        correlation = self.noise_correlation
        if correlation is None:
            return self
        log_det = torch.linalg.slogdet(correlation).logabsdet
        level = (log_det / correlation.shape[-1]).exp().view(-1, 1, 1)
        mixing = whitening_matrix(correlation) * level.sqrt()
        response, received = mixed(mixing, self.response, self.received)
        return Signals(received, response, self.noise_var * level, None)
