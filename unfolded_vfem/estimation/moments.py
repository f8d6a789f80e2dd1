"""Powers and priors that several M steps need."""

import math

import torch
from torch import Tensor

from ..channel.model import transmit, weighted_sum
from ..channel.observation import Observation
from ..kernels.products.op import residual_energy


def power(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square() if values.is_complex() else values.square()


def energy(values: Tensor) -> Tensor:
    """The sum of `power` over the last axis of complex values, without its strided passes."""
    return torch.view_as_real(values.resolve_conj()).square().sum((-2, -1))


def column_power(observation: Observation) -> Tensor:
    """|s_k|^2 over chips and taps, [B, K, 1 or T]."""
    total = power(observation.response).sum(1)
    return total.sum(-1, keepdim=True) if observation.has_memory else total


def is_even(observation: Observation) -> bool:
    """Whether the whole response is received, with the same white noise on every sample."""
    is_white = observation.noise_correlation is None and observation.known_noise().dim() == 1
    return is_white and (observation.tail or not observation.has_memory)


def expected_signal(observation: Observation, mean: Tensor) -> Tensor:
    """S A mean, shaped as the received samples."""
    signal = transmit(observation.scaled_response(), mean, observation.has_memory)
    return signal[..., : observation.received.shape[-1]]


def unexplained_energy(observation: Observation, mean: Tensor) -> Tensor:
    """|r - S A mean|^2, [B]."""
    if observation.has_memory:
        return power(observation.received - expected_signal(observation, mean)).sum((1, 2))
    return residual_energy(observation.scaled_response(), mean, observation.received)


def signal_variance(observation: Observation, variance: Tensor) -> Tensor:
    """What the symbols' variances [B, K, T] add to a frame's energy, [B]."""
    strength = observation.amplitudes.square()
    if observation.tail or not observation.has_memory:
        return (strength * weighted_sum(column_power(observation), variance)).sum(1)
    sent = variance * strength.unsqueeze(-1)
    whole = transmit(power(observation.response), sent, has_memory=True)
    return whole[..., : observation.received.shape[-1]].sum((1, 2))


def gaussian_surprise(offset: Tensor, error: Tensor) -> Tensor:
    """-log N(offset [B, n]; 0, error^2), [B]. Zero where the error is, as nothing is estimated."""
    parts = 2 if offset.is_complex() else 1
    spread = error.where(error > 0, 1).square() / parts
    normaliser = parts * offset.shape[1] * (2 * math.pi * spread).log()
    return (power(offset).sum(1) / spread + normaliser).where(error > 0, 0) / 2
