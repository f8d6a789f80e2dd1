"""The M step of the noise variance."""

import torch
from torch import Tensor

from ..channel.observation import Observation
from .base import MStep, SoftSymbols
from .moments import column_power, power, signal_variance, unexplained_energy


def least_noise(signal_power: Tensor) -> Tensor:
    """Keeps an estimate positive on noiseless or silent input."""
    limits = torch.finfo(signal_power.dtype)
    return (signal_power.detach() * (100 * limits.eps**2)).clamp(min=limits.tiny**0.8)


class NoiseEM(MStep):
    """noise_var = the mean of E_Q |r - S A b|^2 over the samples. A given one is ignored."""

    estimates = frozenset({"noise"})

    def __init__(self) -> None:
        super().__init__()
        self.plain_residual = False  # leave out the symbols' variance

    def start(self, given: Observation) -> Observation:
        total = power(given.received).mean((1, 2))
        signal = (given.amplitudes.square() * column_power(given).mean(-1)).sum(1)
        signal = signal * given.times / (given.received.shape[1] * given.received.shape[2])
        start = torch.maximum(total - signal, total / 10)
        start = start.clamp(min=least_noise(total + signal))
        return given.replace(noise_var=start, noise_correlation=None)

    def update(self, given: Observation, current: Observation, symbols: SoftSymbols) -> Observation:
        error = unexplained_energy(current, symbols.mean)
        if not self.plain_residual:
            error = error + signal_variance(current, symbols.variance)
        strength = current.amplitudes.square().unsqueeze(-1) * column_power(current)
        _, chips, samples = given.received.shape
        floor = least_noise(strength.mean(-1).sum(1) / chips)
        return current.replace(noise_var=torch.maximum(error / (chips * samples), floor))
