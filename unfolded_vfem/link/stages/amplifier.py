"""A sender's power amplifier."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ...estimation.moments import power
from ...support.messages import count_within
from .base import Scene, Stage, StageDraws, by_frame
from .time_domain import in_time
from .values import (
    Indices,
    Value,
    amplitude_of,
    as_plain,
    checked_db,
    checked_indices,
    checked_value,
    mask_of,
)

Coefficients = Tensor | Sequence[complex] | Sequence[Sequence[complex]]
_MOST_OVERSAMPLING = 16
_MOST_TERMS = 256  # lags or powers


class Amplifier(Stage):
    """Distorts each OFDM symbol's oversampled samples, and keeps what falls into the band.

    Build one with `rapp` or `polynomial`. It takes slots [B, ports, S, F] of unit power. Its output
    is not scaled back to that power.

    >>> grid = torch.randn(8, 1, 14, 96, dtype=torch.complex64)
    >>> bool((Amplifier.rapp(backoff_db=20)(grid) - grid).abs().max() < 0.01)
    True
    """

    place = "sender"
    rapp: "type[Rapp]"  # both are set below
    polynomial: "type[MemoryPolynomial]"

    def __init__(self, backoff_db: Value, ports: Indices, oversampling: int) -> None:
        super().__init__()
        self.backoff_db = checked_db("backoff_db", backoff_db)
        self.ports = checked_indices("ports", ports)
        self.oversampling = count_within("oversampling", oversampling, 1, _MOST_OVERSAMPLING)

    def check(self, scene: Scene) -> None:
        if scene.grid is None:
            raise ValueError(
                "an amplifier needs OFDM slots [B, ports, S, F], as the channels tdl and set have"
            )
        mask_of("ports", self.ports, scene.antennas)

    def impair(self, signal: Tensor, random: StageDraws) -> Tensor:
        level = by_frame(amplitude_of(random.value(self.backoff_db)), signal)
        amplified = in_time(signal / level, lambda x: self.curve(x, random), self.oversampling)
        has_it = mask_of("ports", self.ports, signal.shape[1]).to(signal.device)
        return (amplified * level).where(has_it.view(-1, 1, 1), signal)

    def curve(self, samples: Tensor, random: StageDraws) -> Tensor:
        """The output for the samples [B, ports, S, T] after the back-off."""
        raise NotImplementedError("build an amplifier with Amplifier.rapp or Amplifier.polynomial")


class Rapp(Amplifier):
    """Rapp's amplifier, with a phase that grows with the envelope. For u = |x| / A,

        y = x (1 + u^(2 smoothness))^(-1 / (2 smoothness)) exp(j phase u^2 / (1 + u^2))

    Args:
        backoff_db: how far the saturation A^2 lies above the input's unit power.
        phase_deg: the phase of a very large input. Half of it is reached at A.
        ports: those that have this amplifier, counted over all users; all by default.
    """

    def __init__(
        self,
        backoff_db: Value,
        smoothness: Value = 3.0,
        *,
        phase_deg: Value = 0.0,
        ports: Indices = None,
        oversampling: int = 4,
    ) -> None:
        super().__init__(backoff_db, ports, oversampling)
        self.smoothness = checked_value("smoothness", smoothness, 0.1, 1000)
        self.phase_deg = checked_value("phase_deg", phase_deg, -360, 360)

    def curve(self, samples: Tensor, random: StageDraws) -> Tensor:
        smoothness = by_frame(random.value(self.smoothness), samples)
        phase = by_frame(random.value(self.phase_deg), samples) * (math.pi / 180)
        load = power(samples)
        # In logarithms, since a high power of the load overflows.
        exponent = smoothness * load.clamp(min=torch.finfo(load.dtype).tiny).log()
        log_gain = -exponent.logaddexp(exponent.new_zeros(())) / (2 * smoothness)
        return samples * torch.polar(log_gain.exp(), phase * load / (1 + load))


class MemoryPolynomial(Amplifier):
    """An amplifier with memory. For x = input / A, and each symbol's samples taken as periodic,

        output[n] = A sum_l sum_p coefficients[l, p] x[n - first_lag - l] |x[n - first_lag - l]|^p

    Args:
        coefficients: [lags, powers], or [powers] without memory. An `nn.Parameter` is learnable.
        first_lag: of their first row, in samples at `oversampling` times the band's width.
        backoff_db: how far A^2 lies above the input's unit power.
        ports: those that have this amplifier, counted over all users; all by default.
    """

    coefficients: Tensor

    def __init__(
        self,
        coefficients: Coefficients,
        first_lag: int = 0,
        *,
        backoff_db: Value = 0.0,
        ports: Indices = None,
        oversampling: int = 4,
    ) -> None:
        super().__init__(backoff_db, ports, oversampling)
        self.first_lag = count_within("first_lag", first_lag, -_MOST_TERMS, _MOST_TERMS)
        if isinstance(coefficients, nn.Parameter):
            self.coefficients = _checked_table(coefficients)
        else:
            self.register_buffer("coefficients", _checked_table(as_plain(coefficients)))

    def curve(self, samples: Tensor, random: StageDraws) -> Tensor:
        envelope = samples.abs()
        output = torch.zeros_like(samples)
        for lag, row in enumerate(torch.atleast_2d(self.coefficients.to(samples)), self.first_lag):
            gain = torch.zeros_like(samples)
            for coefficient in row.flip(0):  # Horner's rule
                gain = gain * envelope + coefficient
            output = output + (samples * gain).roll(lag, -1)
        return output


Amplifier.rapp = Rapp
Amplifier.polynomial = MemoryPolynomial


def _checked_table(given: object) -> Tensor:
    wanted = f"coefficients must be finite numbers [lags, powers], up to {_MOST_TERMS} of each"
    try:
        table = given if isinstance(given, Tensor) else torch.tensor(given, dtype=torch.complex128)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(wanted) from None
    fits = table.dim() in (1, 2) and all(0 < size <= _MOST_TERMS for size in table.shape)
    if not (fits and table.isfinite().all()):
        raise ValueError(wanted)
    return table
