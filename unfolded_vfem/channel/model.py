"""An observation as the real linear model r = H x + n with unit noise, which detectors work on."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.banded import tensor as banded
from ..kernels.gaussian import op as gaussian
from .modulation import Modulation
from .observation import Observation


def delayed(symbols: Tensor, taps: int) -> Tensor:
    """[B, K, T] to [B, K * taps, T + taps - 1]: each user's symbols at each delay."""
    copies = [pad(symbols, (delay, taps - 1 - delay)) for delay in range(taps)]
    return torch.stack(copies, 2).flatten(1, 2)


def transmit(response: Tensor, symbols: Tensor, has_memory: bool) -> Tensor:
    """The noiseless signal of `symbols` [B, K, T] through `response` [B, N, K, 1 or T or L]."""
    if has_memory:
        return response.flatten(2) @ delayed(symbols, response.shape[-1])
    return gaussian.multiply(response, symbols)


def _as_real(channel: Tensor, parts: int) -> Tensor:
    """Real parts above imaginary ones, with a column for each part of a symbol."""
    if not channel.is_complex():
        return channel
    if parts == 1:
        return torch.cat([channel.real, channel.imag], 1)
    mirrored = channel.conj().resolve_conj()  # its parts are (re, -im), and times j (im, re)
    return torch.view_as_real(torch.cat([mirrored, 1j * mirrored], 1)).movedim(-1, 3).flatten(2, 3)


class LinearModel:
    """`channel` is [B, N, D, 1 or T], or [B, N, D, L] with memory; `received` is [B, N, T']."""

    def __init__(self, observation: Observation, modulation: Modulation) -> None:
        received = observation.received
        if observation.noise_var is None:
            raise ValueError(
                "noise_var is missing: give it, or use a receiver with estimate='noise'"
            )
        if modulation.parts == 2 and not received.is_complex():
            raise ValueError(f"{modulation.name} needs a complex channel, but received is real")
        self.observation, self.modulation = observation, modulation
        self.has_memory, self.times = observation.has_memory, observation.times
        self.noise_var = observation.noise_var / (2 if received.is_complex() else 1)
        whiten = self.noise_var.rsqrt().view(-1, 1, 1)
        gains = (observation.amplitudes.unsqueeze(-1) * whiten).unsqueeze(1)
        self.channel = _as_real(observation.response * gains, modulation.parts)
        self.received = _as_real(received, 1) * whiten
        self.users, self.dims = observation.response.shape[2], self.channel.shape[2]
        self._coupling: tuple[Tensor, Tensor] | None = None

    @property
    def samples(self) -> int:
        """The real numbers received in a frame."""
        return self.received.shape[1] * self.received.shape[2]

    def log_normaliser(self) -> Tensor:
        """-log p(r | x) when r = H x, [B]."""
        return self.samples / 2 * torch.log(2 * math.pi * self.noise_var)

    def residual(self, mean: Tensor) -> Tensor:
        return self.received - transmit(self.channel, mean, self.has_memory)

    def match(self, signal: Tensor) -> Tensor:
        """H' signal, [B, D, T]."""
        if not self.has_memory:
            return gaussian.multiply(self.channel.transpose(1, 2), signal)
        taps = enumerate(self.channel.unbind(-1))
        return torch.stack([tap.mT @ signal.narrow(-1, lag, self.times) for lag, tap in taps]).sum(
            0
        )

    def power(self) -> Tensor:
        """The diagonal of H'H, [B, D, 1 or T]."""
        power = self.channel.square().sum(1)
        return power.sum(-1, keepdim=True) if self.has_memory else power

    def coupling(self) -> tuple[Tensor, Tensor]:
        """H'H without its diagonal, [B, D, D, 1 or T], and H'r. Not for channels with memory."""
        if self._coupling is None:
            matrices = self.channel.movedim(-1, 1)
            off_diagonal = 1 - torch.eye(self.dims, dtype=matrices.dtype, device=matrices.device)
            gram = (matrices.mT @ matrices * off_diagonal).movedim(1, -1)
            self._coupling = gram, self.match(self.received)
        return self._coupling

    def misfit(self, mean: Tensor, variance: Tensor) -> Tensor:
        """E |r - H x|^2 / 2 for independent x with these moments, [B]."""
        return (
            self.residual(mean).square().sum((1, 2)) + (self.power() * variance).sum((1, 2))
        ) / 2

    def cavity(self, mean: Tensor, variance: Tensor, backend: str) -> tuple[Tensor, ...]:
        """(shift, precision, log det); see kernels/gaussian/tensor.py."""
        if not self.has_memory:
            return gaussian.cavity(self.channel, self.received, mean, variance, backend=backend)
        # The matched residual must not lose the weak directions of an ill-conditioned channel.
        exact = self.in_float64()
        return banded.cavity(
            exact.channel, exact.match(exact.residual(mean.double())), mean, variance
        )

    def in_float64(self) -> "LinearModel":
        return self.with_signals(self.channel.double(), self.received.double())

    def with_signals(self, channel: Tensor, received: Tensor) -> "LinearModel":
        copy = LinearModel.__new__(LinearModel)
        copy.observation, copy.modulation = self.observation, self.modulation
        copy.has_memory, copy.times, copy.noise_var = self.has_memory, self.times, self.noise_var
        copy.users, copy.dims, copy._coupling = self.users, self.dims, None
        copy.channel, copy.received = channel, received
        return copy
