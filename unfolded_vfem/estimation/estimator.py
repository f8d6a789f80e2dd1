"""The M step of variational EM: noise variance, amplitudes, or the whole channel."""

import math

import torch
from torch import Tensor

from ..channel.model import delayed, transmit
from ..channel.modulation import Modulation
from ..channel.observation import Observation
from ..detectors.beliefs import symbol_moments
from ..kernels.gaussian.tensor import invert_positive, multiply
from ..messages import one_of
from ..names import ESTIMATES


def _power(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square() if values.is_complex() else values.square()


def _column_power(observation: Observation) -> Tensor:
    """|s_k|^2 over chips and taps, [B, K, 1 or T]."""
    power = _power(observation.response).sum(1)
    return power.sum(-1, keepdim=True) if observation.has_memory else power


def _real_products(left: Tensor, right: Tensor) -> Tensor:
    """Re(left^H right) of matrices."""
    return (left.mH @ right).real


class Estimator:
    """Minimises E_Q[-log p(r | b)] - log p(parameters) for a belief Q with independent symbols.

    The channel is updated at the present noise variance, and then the noise variance. `given` is
    the caller's observation, whose amplitudes or channel are the prior's mean.
    """

    def __init__(self, estimate: str, scheme: Modulation, plain_residual: bool = False) -> None:
        parts = one_of("estimate", estimate, ESTIMATES).split("+")
        self.scheme, self.is_active = scheme, estimate != "none"
        self.noise, self.channel = "noise" in parts, "channel" in parts
        self.positive = "positive-amplitude" in parts
        self.amplitude = self.positive or "amplitude" in parts
        self.plain_residual = plain_residual  # leave out the symbols' variance

    def start(self, given: Observation) -> Observation:
        for name, needed in ("amplitude_error", self.amplitude), ("channel_error", self.channel):
            if needed and getattr(given, name) is None:
                raise ValueError(f"estimating the {name[:-6]} needs the Observation's {name}")
        current = given
        if self.positive:
            current = current._with(
                amplitudes=_positive_mean(given.amplitudes, given.amplitude_error)
            )
        if self.noise:
            total = _power(given.received).mean((1, 2))
            signal = (current.amplitudes.square() * _column_power(given).mean(-1)).sum(1)
            signal = signal * given._symbols / (given.received.shape[1] * given.received.shape[2])
            start = torch.maximum(total - signal, total / 10)
            current = current._with(noise_var=start.clamp(min=_least_noise(total + signal)))
        return current

    def update(self, given: Observation, current: Observation, posterior: Tensor) -> Observation:
        """New estimates from the bits' `posterior` LLRs [B, K, T*m]."""
        mean, variance = symbol_moments(self.scheme, self.scheme.by_dimension(posterior))
        if self.scheme.parts == 2:
            mean = torch.complex(mean[:, 0::2], mean[:, 1::2])
            variance = variance[:, 0::2] + variance[:, 1::2]
        mean = mean.to(given.received.dtype)
        if self.amplitude:
            current = current._with(amplitudes=self._amplitudes(given, current, mean, variance))
        if self.channel:
            current = current._with(response=_channel(given, current, mean, variance))
        if self.noise:
            scaled = current.response * current.amplitudes[:, None, :, None]
            error = _power(given.received - transmit(scaled, mean, given.has_memory)).sum((1, 2))
            strength = current.amplitudes.square().unsqueeze(-1) * _column_power(current)
            if not self.plain_residual:
                error = error + (strength * variance).sum((1, 2))
            _, chips, times = given.received.shape
            floor = _least_noise(strength.mean(-1).sum(1) / chips)
            current = current._with(noise_var=torch.maximum(error / (chips * times), floor))
        return current

    def _amplitudes(
        self, given: Observation, current: Observation, mean: Tensor, variance: Tensor
    ) -> Tensor:
        """Solves (R o C + l I) a = sum_t m_t o y_t + l a_prior, divided by l, which may be inf."""
        gram, matched = _amplitude_statistics(given, mean)
        gram = gram + torch.diag_embed((_column_power(given) * variance).sum(-1))
        parts = 2 if given.received.is_complex() else 1
        weight = (
            (parts * given.amplitude_error.square() / current.noise_var).double().view(-1, 1, 1)
        )
        prior, gram = given.amplitudes.double().unsqueeze(-1), gram.double()
        # Loading by the rounding of the statistics keeps a singular system positive definite.
        loading = gram.diagonal(0, -2, -1) * (8 * torch.finfo(mean.real.dtype).eps)
        system = weight * gram + torch.diag_embed(1 + weight[..., 0] * loading)
        right = weight * (matched.double().unsqueeze(-1) - gram @ prior)
        best = prior + invert_positive(system)[0] @ right
        if self.positive:
            best = _nonnegative_step(system, best, current.amplitudes.double().unsqueeze(-1))
        return best.squeeze(-1).to(given.amplitudes.dtype)

    def log_prior(self, given: Observation, current: Observation) -> Tensor:
        """log p(estimates), [B]. Zero for parameters that are known exactly."""
        if not (self.amplitude or self.channel):
            return torch.zeros_like(given.amplitudes[:, 0])
        error, offset = given.amplitude_error, current.amplitudes - given.amplitudes
        if self.channel:
            error, offset = given.channel_error, (current.response - given.response).flatten(1)
        parts = 2 if offset.is_complex() else 1
        spread = error.where(error > 0, 1).square() / parts
        total = (
            _power(offset).sum(1) / spread + parts * offset.shape[1] * (2 * math.pi * spread).log()
        )
        return -total.where(error > 0, 0) / 2


def _least_noise(signal_power: Tensor) -> Tensor:
    """Keeps the estimate positive on noiseless or silent input."""
    limits = torch.finfo(signal_power.dtype)
    return (signal_power.detach() * (100 * limits.eps**2)).clamp(min=limits.tiny**0.8)


def _positive_mean(amplitudes: Tensor, error: Tensor) -> Tensor:
    """The mean of N(amplitudes, error^2) cut to positive values."""
    error = error.unsqueeze(-1)
    score = (amplitudes / error.where(error > 0, 1)).clamp(-6, 6)
    hazard = torch.exp(-score.square() / 2 - torch.special.log_ndtr(score)) / math.sqrt(2 * math.pi)
    return torch.maximum(amplitudes, -6 * error) + error * hazard


def _nonnegative_step(system: Tensor, best: Tensor, old: Tensor) -> Tensor:
    """The lowest point of the quadratic between `old` and `best` cut at zero: it never rises."""
    step = best.clamp(min=0) - old
    slope, curvature = step.mT @ system @ (best - old), step.mT @ system @ step
    is_cut = (best < 0).any(1, keepdim=True) & (curvature > 0)
    return old + step * (slope / curvature.where(is_cut, 1)).clamp(0, 1).where(is_cut, 1)


def _amplitude_statistics(given: Observation, mean: Tensor) -> tuple[Tensor, Tensor]:
    """The products [B, K, K] of the users' expected unit signals, and theirs with r, [B, K]."""
    response, received = given.response, given.received
    frames, _, users, last = response.shape
    if last > 1 and not given.has_memory:
        signals = (response * mean.unsqueeze(1)).transpose(2, 3).flatten(1, 2)
        matched = _real_products(signals, received.flatten(1).unsqueeze(-1))
        return _real_products(signals, signals), matched.squeeze(-1)
    columns, symbols = response.flatten(2), delayed(mean, last) if last > 1 else mean
    gram = ((columns.mH @ columns) * (symbols @ symbols.mH).conj()).real
    matched = (columns.conj() * (received @ symbols.mH)).real.sum(1)
    return gram.view(frames, users, last, users, last).sum((2, 4)), matched.view(
        frames, users, last
    ).sum(2)


def _channel(given: Observation, current: Observation, mean: Tensor, variance: Tensor) -> Tensor:
    """S = S_prior + (r x' - S_prior C) inv(C + l I), with x = A b and C = sum_t E x x'."""
    response, amplitudes = given.response, given.amplitudes.unsqueeze(-1)
    symbols, variance = mean * amplitudes, variance * amplitudes.square()
    weight = (given.channel_error.square() / current.noise_var).view(-1, 1, 1)
    last = response.shape[-1]
    if last > 1 and not given.has_memory:  # one symbol for each matrix: a rank-one solve
        shrink = 1 / (1 + weight * variance)
        shrunk, direction = response * shrink.unsqueeze(1), weight * shrink * symbols.conj()
        gain = direction / (1 + (direction * symbols).real.sum(1, keepdim=True))
        return shrunk + (given.received - multiply(shrunk, symbols)).unsqueeze(2) * gain.unsqueeze(
            1
        )
    wide = torch.complex128 if response.is_complex() else torch.float64
    symbols, prior = delayed(symbols, last).to(wide), response.flatten(2).to(wide)
    spread = variance.sum(-1, keepdim=True).expand(-1, -1, last).flatten(1)
    second = weight * (symbols @ symbols.mH + torch.diag_embed(spread))
    system = second + torch.eye(second.shape[-1], dtype=wide, device=second.device)
    right = weight * (given.received.to(wide) @ symbols.mH) - prior @ second
    change = torch.linalg.solve_ex(system, right, left=False).result
    return (prior + change).reshape(response.shape).to(response.dtype)
