"""Fits gain curves to the samples that went into an amplifier, and those that came out."""

import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...estimation.moments import power
from ...formats.sample_files import loaded_array, sample_table
from ...support.messages import naming
from .gain_curves import KNOTS, curve_precision, knot_terms

Measured = Tensor | ArrayLike | str | os.PathLike[str]
_PRIOR = {"size": 1.0, "bend": 0.01}
_NOISE = 1e-3  # of a measurement, over its power. It only weighs the prior
_CHUNK = 1 << 14  # samples
_SAMPLES_A_VALUE = 5  # at least
_LEAST_CORRELATION = 0.5
_BAND_SHARE = 0.99  # of the power


def samples_of(name: str, given: Measured) -> Tensor:
    """[T] in complex128, from complex numbers, from I and Q side by side, or from their file."""
    if isinstance(given, str | os.PathLike):
        name = os.fspath(given)
        given = _read(Path(given))
    values = np.squeeze(given.numpy(force=True) if isinstance(given, Tensor) else given)
    if values.dtype.kind in "iuf" and values.ndim == 2 and 2 in values.shape:
        pairs = values if values.shape[1] == 2 else values.T
        values = pairs[:, 0] + 1j * pairs[:, 1]
    if values.dtype.kind != "c" or values.ndim != 1:
        raise ValueError(
            f"{name} must hold complex samples [T], or I and Q as [T, 2]; got {values.dtype} "
            f"{list(values.shape)}"
        )
    if not (np.isfinite(values).all() and values.any()):
        raise ValueError(f"the samples of {name} must be finite, and not all zero")
    return torch.from_numpy(values.astype(complex))


def _read(path: Path) -> np.ndarray:
    if path.suffix.lower() != ".npy":
        return sample_table(path)
    with naming(path):
        return loaded_array(path)


def paired(sent: Measured, amplified: Measured) -> tuple[Tensor, Tensor]:
    inputs = samples_of("sent", sent)
    outputs = samples_of("amplified", amplified)
    if len(inputs) != len(outputs):
        counts = f"{len(inputs)} and {len(outputs)}"
        raise ValueError(f"sent and amplified must have equally many samples, got {counts}")
    return inputs, outputs


class Fit(NamedTuple):
    gains: Tensor  # [lags, KNOTS], between samples of unit power
    sent_rms: float
    amplified_rms: float
    delay: int  # of the output, in samples; the lags count from there


def fitted_curves(sent: Tensor, amplified: Tensor, lags: range) -> Fit:
    """By least squares, with a prior that keeps each curve smooth."""
    sent_rms, amplified_rms = (power(each).mean().sqrt().item() for each in (sent, amplified))
    sent = sent / sent_rms
    amplified = amplified / amplified_rms
    delay = _delay(sent, amplified)
    shifts = torch.tensor(lags) + delay
    times = torch.arange(len(sent))
    times = times[(times >= shifts[-1]) & (times < len(sent) + shifts[0])]
    if len(times) < (needed := _SAMPLES_A_VALUE * KNOTS * len(lags)):
        raise ValueError(f"{len(lags)} lags need at least {needed} samples, got {len(times)}")
    gram = _NOISE * torch.block_diag(*[curve_precision(**_PRIOR)] * len(lags)).to(sent)
    matched = sent.new_zeros(len(gram))
    for chunk in times.split(_CHUNK):
        terms = knot_terms(sent[chunk - shifts.unsqueeze(1)]).transpose(0, 1).flatten(0, 1)
        gram += terms.conj() @ terms.mT
        matched += terms.conj() @ amplified[chunk]
    gains = torch.linalg.solve(gram, matched).view(len(lags), KNOTS)
    return Fit(gains, sent_rms, amplified_rms, delay)


def _delay(sent: Tensor, amplified: Tensor) -> int:
    """At which the two, of unit power, are most alike."""
    from scipy import signal  # it is slow to import, and every receiver imports this file

    likeness = np.abs(signal.correlate(amplified.numpy(), sent.numpy())) / len(sent)
    if likeness.max() < _LEAST_CORRELATION:
        raise ValueError(
            f"amplified does not resemble sent at any delay (correlation {likeness.max():.2f}). "
            "Are they of one measurement, at one sample rate, with I and Q in the same order?"
        )
    return int(likeness.argmax()) - len(sent) + 1


def warn_of_other_band(sent: Tensor, oversampling: int) -> None:
    """The lags would then stand for other times in a link than in the measurement."""
    shares = power(torch.fft.fftshift(torch.fft.fft(sent))).cumsum(0)
    tail = shares[-1] * (1 - _BAND_SHARE) / 2
    found = 1 / ((shares >= tail) & (shares - tail <= shares[-1] * _BAND_SHARE)).double().mean()
    if not 0.7 < found / oversampling < 1.4:
        warnings.warn(
            f"sent has about {found:.1f} samples for each hertz of its band, but oversampling is "
            f"{oversampling}. Pass the right one, or the amplifier's memory gets another length",
            stacklevel=3,
        )
