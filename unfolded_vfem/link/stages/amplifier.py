"""A sender's power amplifier."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ...estimation.moments import power
from ...support.limits import MAX_ELEMENTS
from ...support.messages import count_within
from .base import Scene, Stage, StageDraws, by_frame
from .gain_curves import KNOTS, curve_precision, knot_terms, through_curves
from .measurement import Measured, fitted_curves, paired, samples_of, warn_of_other_band
from .time_domain import in_time
from .values import (
    Indices,
    Value,
    amplitude_of,
    as_plain,
    checked_db,
    checked_indices,
    checked_number,
    checked_value,
    mask_of,
)

Coefficients = Tensor | Sequence[complex] | Sequence[Sequence[complex]]
_MOST_OVERSAMPLING = 16
_MOST_TERMS = 256  # lags or powers
_MOST_LAGS = 32  # on either side, of curves that are fitted
# The priors of a learnable amplifier's curves: the one without a lag, and the others.
_MAIN_CURVE = {"size": 0.3, "bend": 0.05}
_LAGGED_CURVE = {"size": 0.05, "bend": 0.01}
_UNIT = 0.15  # of its parameter, so that a rate that suits `learn` does not wreck the curves
_MOST_EVIDENCE = 1e6  # leaves an error of about -50 dB. More would keep it from following a change


class Amplifier(Stage):
    """Distorts each OFDM symbol's oversampled samples, and keeps what falls into the band.

    Build one with `rapp`, `polynomial`, `fit` or `learnable`. It takes slots [B, ports, S, F] of
    unit power. Its output is not scaled back to that power.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> grid = torch.randn(8, 1, 14, 96, dtype=torch.complex64)
        >>> bool((vfem.Amplifier.rapp(backoff_db=20)(grid) - grid).abs().max() < 0.01)
        True
    """

    place = "sender"
    rapp: "type[Rapp]"  # these are set below
    polynomial: "type[MemoryPolynomial]"
    learnable: "type[LearnableAmplifier]"

    def __init__(self, backoff_db: Value, ports: Indices, oversampling: int) -> None:
        super().__init__()
        self.backoff_db = checked_db("backoff_db", backoff_db)
        self.ports = checked_indices("ports", ports)
        self.oversampling = count_within("oversampling", oversampling, 1, _MOST_OVERSAMPLING)

    @staticmethod
    def fit(
        sent: Measured,
        amplified: Measured,
        *,
        lags: tuple[int, int] = (-6, 12),
        oversampling: int = 4,
        backoff_db: Value = 0.0,
    ) -> "GainTable":
        """The amplifier that explains a measurement best. It finds the delay between the two.

        In a link, a slot of unit power drives it as hard as `sent` did, and comes out at about
        unit power. Its `predict` and `error_db` work in the measurement's own units.

        Args:
            sent, amplified: complex samples [T], I and Q as [T, 2], or a text or .npy file of them.
            lags: the first and the last of its memory, in samples. (0, 0) is none.
            oversampling: the measurement's sample rate over the width of its band.
            backoff_db: how far the link's signal lies below `sent`.

        Examples:
            >>> import torch, unfolded_vfem as vfem
            >>> sent = 40 * torch.fft.ifft(torch.randn(1000, dtype=torch.complex64), 4000)
            >>> amplified = 3 * sent / (1 + sent.abs() ** 4) ** 0.25
            >>> vfem.Amplifier.fit(sent, amplified).error_db(sent, amplified) < -30
            True
        """
        inputs, outputs = paired(sent, amplified)
        if not (isinstance(lags, tuple | list) and len(lags) == 2):
            raise ValueError(f"lags must be (first, last), got {lags!r}")
        first = count_within("the first of lags", lags[0], -_MOST_LAGS, 0)
        last = count_within("the last of lags", lags[1], 0, _MOST_LAGS)
        gains, *units = fitted_curves(inputs, outputs, range(first, last + 1))
        table = GainTable(
            gains, first, units=units, backoff_db=backoff_db, oversampling=oversampling
        )
        if last > first:
            warn_of_other_band(inputs, table.oversampling)
        return table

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
        raise NotImplementedError("build an amplifier with Amplifier.rapp or the like")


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


class GainTable(Amplifier):
    """An amplifier from a table, as `Amplifier.fit` makes it. For x = input / A,

        output[n] = A sum_l x[n - first_lag - l] g_l(|x[n - first_lag - l]|)

    Args:
        gains: [lags, knots], of g_l at the envelopes 0, 1/4, 1/2 and so on. It is linear between
            them, and level beyond the last.
        units: of a measurement: the root mean squares of its input and its output, and the
            samples by which the output was late.

    The other arguments are those of `Amplifier.polynomial`.
    """

    gains: Tensor

    def __init__(
        self,
        gains: Coefficients,
        first_lag: int = 0,
        *,
        units: Sequence[float] = (1.0, 1.0, 0),
        backoff_db: Value = 0.0,
        ports: Indices = None,
        oversampling: int = 4,
    ) -> None:
        super().__init__(backoff_db, ports, oversampling)
        self.first_lag = count_within("first_lag", first_lag, -_MOST_TERMS, _MOST_TERMS)
        self.units = _checked_units(units)
        self.register_buffer("gains", _checked_table(as_plain(gains), "gains", "knots"))

    def curve(self, samples: Tensor, random: StageDraws) -> Tensor:
        return through_curves(samples, torch.atleast_2d(self.gains.to(samples)), self.first_lag)

    def predict(self, sent: Measured) -> Tensor:
        """The samples [T] that would be measured at its output, with zeros around `sent`."""
        sent_rms, amplified_rms, delay = self.units
        gains = torch.atleast_2d(self.gains).cpu()
        margin = abs(self.first_lag + delay) + len(gains)
        samples = pad(samples_of("sent", sent) / sent_rms, (margin, margin))
        output = through_curves(samples, gains, self.first_lag + delay)
        return amplified_rms * output[margin:-margin]

    def error_db(self, sent: Measured, amplified: Measured) -> float:
        """The power of what `predict` misses, over that of `amplified`."""
        inputs, outputs = paired(sent, amplified)
        return (
            10 * (power(self.predict(inputs) - outputs).sum() / power(outputs).sum()).log10().item()
        )

    def extra_repr(self) -> str:
        return f"gains={list(self.gains.shape)}, first_lag={self.first_lag}"


class LearnableAmplifier(Amplifier):
    """An amplifier that is linear until `PUSCHReceiver.adapt` or training changes it:

        output[n] = x[n] + sum_l x[n - l] g_l(|x[n - l]|)

    Each g_l is a curve as in `Amplifier.fit`. Only the distortion can be learned from slots, since
    a linear gain looks like a part of the channel. It serves any allocation and MCS.

    Args:
        memory: the largest lag l on either side, in samples; 0 for none.

    Attributes:
        changes: the parameter: the curves' real and imaginary parts over 0.15, [lags, knots, 2].
        evidence: how firmly earlier slots have fixed them, as a precision.
    """

    evidence: Tensor

    def __init__(self, memory: int = 1, *, oversampling: int = 4) -> None:
        super().__init__(0.0, None, oversampling)
        self.memory = count_within("memory", memory, 0, _MOST_LAGS)
        self.lags = range(-self.memory, self.memory + 1)
        values = len(self.lags) * KNOTS
        self.changes = nn.Parameter(torch.zeros(len(self.lags), KNOTS, 2))
        self.register_buffer("evidence", torch.zeros(values, values, 2))

    def curve(self, samples: Tensor, random: StageDraws) -> Tensor:
        gains = _UNIT * torch.view_as_complex(self.changes).to(samples)
        return samples + through_curves(samples, gains, self.lags[0])

    def terms(self, signal: Tensor) -> Tensor:
        """What a gain of one at each lag and knot adds to slots: [lags knots, B, ports, S, F]."""
        width = signal.shape[-1]
        cycles = (torch.arange(width) - width // 2) / (self.oversampling * width)
        delays = torch.exp(-2j * math.pi * torch.tensor(self.lags).unsqueeze(1) * cycles)
        by_knot = in_time(signal, knot_terms, self.oversampling)
        return (delays.to(signal).view(-1, 1, 1, 1, 1, width) * by_knot).flatten(0, 1)

    @torch.no_grad()
    def refit(self, gram: Tensor, matched: Tensor) -> None:
        """Take in more slots, by the normal equations of its `terms` for what it still misses."""
        curves = [curve_precision(**_LAGGED_CURVE if x else _MAIN_CURVE) for x in self.lags]
        gram = gram.cpu().to(torch.complex128)
        evidence = gram + torch.view_as_complex(self.evidence).to(gram)
        step = torch.linalg.solve(evidence + torch.block_diag(*curves), matched.to(gram))
        self.changes.add_(torch.view_as_real(step / _UNIT).view_as(self.changes).to(self.changes))
        kept = (_MOST_EVIDENCE * len(self.lags) / evidence.trace().real).clamp(max=1)
        self.evidence.copy_(torch.view_as_real(evidence * kept))


Amplifier.rapp = Rapp
Amplifier.learnable = LearnableAmplifier
Amplifier.polynomial = MemoryPolynomial


def _checked_units(units: object) -> tuple[float, float, int]:
    units = as_plain(units)
    if not (isinstance(units, tuple) and len(units) == 3):
        raise ValueError(f"units must be two root mean squares and a delay, got {units!r}")
    sent, amplified = (checked_number("a root mean square", x, 1e-100, 1e100) for x in units[:2])
    return sent, amplified, count_within("the delay", units[2], -MAX_ELEMENTS, MAX_ELEMENTS)


def _checked_table(given: object, name: str = "coefficients", columns: str = "powers") -> Tensor:
    wanted = f"{name} must be finite numbers [lags, {columns}], up to {_MOST_TERMS} of each"
    try:
        table = given if isinstance(given, Tensor) else torch.tensor(given, dtype=torch.complex128)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(wanted) from None
    fits = table.dim() in (1, 2) and all(0 < size <= _MOST_TERMS for size in table.shape)
    if not (fits and table.isfinite().all()):
        raise ValueError(wanted)
    return table
