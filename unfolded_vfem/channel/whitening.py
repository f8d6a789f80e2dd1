"""Turns what an observation does not know exactly into noise that a detector can take."""

import copy
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..kernels.whitening.op import whitened

if TYPE_CHECKING:
    from .observation import Observation

_LEAST_VARIANCE = 1e-20  # a root has no gradient at zero


def mixed(seen: "Observation", mixing: Tensor) -> tuple[Tensor, Tensor]:
    """Its `response` and `received`, with the antennas mixed by [B, N, N]."""
    response = (mixing @ seen.response.flatten(2)).view(seen.response.shape)
    return response, mixing @ seen.received


def with_independent_noise(seen: "Observation", weight: Tensor | None) -> "Observation":
    """Without its `uncertainty`, which counts `weight` times, and without its `noise_shape`."""
    if seen.uncertainty is None and seen.noise_shape is None:
        return seen
    variance, axes = seen.uncertainty or (0.0, None)
    noise = seen.sample_noise()
    white = copy.copy(seen)
    if seen.noise_shape is not None:
        noise = noise * seen.noise_shape.factors
    if axes is not None and seen.noise_correlation is not None:
        eigenvalues = (axes.conj() * (seen.noise_correlation @ axes)).sum(1).real
        noise = noise * eigenvalues[..., None]
        white.response, white.received = mixed(seen, axes.mH)
        white.noise_correlation = None
    white.noise_var = noise + (variance if weight is None else weight * variance)
    white.uncertainty = None
    white.noise_shape = None
    if seen.noise_shape is not None and seen.noise_shape.interferers.shape[2]:
        response = white.response.expand(-1, -1, -1, seen.times)
        white.received, white.response, white.noise_var = whitened(
            white.received, response, seen.noise_shape.interferers, white.noise_var
        )
    return white


def without_distortion(seen: "Observation") -> "Observation":
    """From y = H (b + d) + n to y - H E[d], in which H (d - E[d]) + n is made white."""
    if seen.distortion is None:
        return seen
    mean, variance = seen.distortion
    response, received = seen.decorrelated()
    noise = seen.sample_noise()
    if seen.noise_correlation is not None:  # so that the noise keeps its determinant
        log_det = torch.linalg.slogdet(seen.noise_correlation).logabsdet
        scale = (log_det / (2 * received.shape[1])).exp().view(-1, 1, 1)
        response = response * scale.unsqueeze(-1)
        received = received * scale
        noise = noise * scale * scale
    response = response.expand(-1, -1, -1, seen.times)
    rest = received - (response * mean.unsqueeze(1)).sum(2)
    columns = response * variance.clamp(min=_LEAST_VARIANCE).sqrt().unsqueeze(1)
    white = copy.copy(seen)
    white.received, white.response, white.noise_var = whitened(rest, response, columns, noise)
    white.noise_correlation = None
    white.distortion = None
    return white
