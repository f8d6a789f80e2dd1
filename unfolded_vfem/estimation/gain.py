"""The M step of a recording: one unknown gain on the whole signal, and unknown noise."""

import cmath
import math

import torch
from torch import Tensor

from ..channel.modulation import Modulation
from ..channel.observation import Observation
from ..kernels.precision import full_precision
from .base import MStep, SoftSymbols
from .moments import column_power, expected_signal, power, signal_variance
from .noise import least_noise

_BLIND_STEPS = 12
_BLIND_SAMPLES = 2048
_BLIND_TERMS = 1 << 17


def _points(scheme: Modulation, like: Tensor) -> Tensor:
    """All of them, in the type of `like`."""
    table = scheme.table(like.real)
    if scheme.parts == 1:
        return table[:, 0].to(like.dtype)
    pairs = table if scheme.span == 2 else torch.cartesian_prod(table[:, 0], table[:, 0])
    return torch.complex(pairs[:, 0], pairs[:, 1])


def _signal_share(samples: Tensor, points: Tensor) -> Tensor:
    """Of the power of unit-power `samples` [B, T], from their fourth moment (the M2M4 method)."""
    kurtosis = power(points).square().mean() / power(points).mean().square()
    gaussian = 2 if samples.is_complex() else 3  # the noise's kurtosis
    squared = (gaussian - power(samples).square().mean(-1)) / (gaussian - kurtosis).clamp(min=0.1)
    return squared.clamp(0.1, 0.98).sqrt()


def _log_weights(samples: Tensor, points: Tensor, gain: Tensor, noise: Tensor) -> Tensor:
    """log p(sample | point) less a constant, [B, points, T]."""
    distance = power(samples.unsqueeze(1) - (gain.unsqueeze(1) * points).unsqueeze(-1))
    return distance / (noise.view(-1, 1, 1) * (-1 if samples.is_complex() else -2))


class GainEM(MStep):
    """r = g S A b + n, with g > 0 and the noise variance unknown, at any scale.

    One user on one antenna starts from the samples' moments, refined by EM on uncoded symbols.
    Anything else starts with four fifths of the received power as signal.
    """

    estimates = frozenset({"noise", "amplitudes"})
    finds_gain = True
    finds_phase = False

    def __init__(self, scheme: Modulation) -> None:
        super().__init__()
        self.scheme = [scheme]  # in a list: learned points belong to the detector

    def _scaled(self, given: Observation, gain: Tensor, noise: Tensor) -> Observation:
        size = gain.abs().clamp(min=torch.finfo(noise.dtype).tiny ** 0.4)
        changes = {"amplitudes": given.amplitudes * size.unsqueeze(-1), "noise_correlation": None}
        if self.finds_phase:
            changes["response"] = given.response * (gain / size).view(-1, 1, 1, 1)
        return given.replace(noise_var=noise, **changes)

    def start(self, given: Observation) -> Observation:
        with full_precision(given.received.device):
            points = _points(self.scheme[0], given.received)
            level = power(given.received).mean((1, 2))
            level = level.clamp(min=least_noise(level))
            if given.response[0].numel() > 1:
                signal = (given.amplitudes.square() * column_power(given).mean(-1)).sum(1)
                signal = signal * power(points).mean() / given.received.shape[1]
                return self._scaled(given, (0.8 * level / signal).sqrt(), 0.2 * level)
            known = given.response.flatten() * given.amplitudes.flatten()
            turned = given.received[:, 0] * (known.sgn().conj() * level.rsqrt()).unsqueeze(-1)
            gain, noise = self._blind(turned, points)
            noise = (noise * level).clamp(min=least_noise(level))
            return self._scaled(given, gain * level.sqrt() / known.abs(), noise)

    def _blind(self, samples: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        share = _signal_share(samples, points)
        samples = samples[:, : min(_BLIND_SAMPLES, _BLIND_TERMS // points.shape[0])]
        gain = (share / power(points).mean()).sqrt()
        noise = 1 - share
        gain = self._with_phase(samples, points, gain, noise)
        for _ in range(_BLIND_STEPS):
            weights = _log_weights(samples, points, gain, noise).softmax(1)
            energy = (power(points) @ weights).mean(-1)
            gain = (
                self._allowed(((points.conj() @ weights.to(points.dtype)) * samples).mean(-1))
                / energy
            )
            noise = (power(samples).mean(-1) - power(gain) * energy).clamp(min=1e-4)
        return gain, noise

    def _with_phase(self, samples: Tensor, points: Tensor, gain: Tensor, noise: Tensor) -> Tensor:
        return gain

    def _allowed(self, match: Tensor) -> Tensor:
        return match if self.finds_phase else match.real.abs()

    def update(self, given: Observation, current: Observation, symbols: SoftSymbols) -> Observation:
        signal = expected_signal(given, symbols.mean)
        spread = signal_variance(given, symbols.variance)
        energy = (power(signal).sum((1, 2)) + spread).clamp(min=torch.finfo(spread.dtype).tiny)
        gain = self._allowed((signal.conj() * given.received).sum((1, 2))) / energy
        error = (
            power(given.received - gain.view(-1, 1, 1) * signal).sum((1, 2)) + power(gain) * spread
        )
        floor = least_noise(power(given.received).mean((1, 2)))
        return self._scaled(given, gain, torch.maximum(error / given.received[0].numel(), floor))


class GainAndPhaseEM(GainEM):
    """The same for a complex g. Its `alternatives` are the constellation's rotations."""

    estimates = GainEM.estimates | {"channel"}
    finds_phase = True

    def __init__(self, scheme: Modulation) -> None:
        super().__init__(scheme)
        points = _points(scheme, torch.zeros((), dtype=torch.complex128, device="cpu")).detach()

        def is_symmetric(order: int) -> bool:
            turned = points * cmath.exp(2j * math.pi / order)
            return bool((turned[:, None] - points).abs().amin(1).max() < 1e-3 * points.abs().max())

        self.order = next(n for n in range(min(64, len(points)), 0, -1) if is_symmetric(n))

    def start(self, given: Observation) -> Observation:
        if given.response[0].numel() > 1:
            raise ValueError(
                "an unknown phase is found only for one user on one antenna, without taps"
            )
        return super().start(given)

    def _with_phase(self, samples: Tensor, points: Tensor, gain: Tensor, noise: Tensor) -> Tensor:
        """The likeliest of a grid of phases that covers one rotation."""
        count = max(12, 48 // self.order)
        angles = [2 * math.pi / self.order * (i / count - 0.5) for i in range(count)]
        angles = angles if samples.is_complex() else [0, math.pi][: 1 + self.order % 2]
        trials = [gain * _turn(angle, samples) for angle in angles]
        fits = [_log_weights(samples, points, g, noise).logsumexp(1).sum(-1) for g in trials]
        return torch.stack(trials).gather(0, torch.stack(fits).argmax(0, keepdim=True))[0]

    def alternatives(self, current: Observation) -> list[Observation]:
        """Estimates that only the code can tell apart; the first wins a tie."""
        response = current.response
        order = self.order if response.is_complex() else 2 - self.order % 2
        turns = sorted((2 * math.pi * i / order for i in range(order)), key=lambda a: -math.cos(a))
        return [current.replace(response=response * _turn(angle, response)) for angle in turns]


def _turn(angle: float, like: Tensor) -> complex:
    return cmath.exp(1j * angle) if like.is_complex() else round(math.cos(angle))
