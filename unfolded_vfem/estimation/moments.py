"""Powers and priors that several M steps need."""

import math

from torch import Tensor

from ..channel.observation import Observation


def power(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square() if values.is_complex() else values.square()


def column_power(observation: Observation) -> Tensor:
    """|s_k|^2 over chips and taps, [B, K, 1 or T]."""
    total = power(observation.response).sum(1)
    return total.sum(-1, keepdim=True) if observation.has_memory else total


def gaussian_surprise(offset: Tensor, error: Tensor) -> Tensor:
    """-log N(offset [B, n]; 0, error^2), [B]. Zero where the error is, as nothing is estimated."""
    parts = 2 if offset.is_complex() else 1
    spread = error.where(error > 0, 1).square() / parts
    normaliser = parts * offset.shape[1] * (2 * math.pi * spread).log()
    return (power(offset).sum(1) / spread + normaliser).where(error > 0, 0) / 2
