"""Measures the timing and the carrier offset of one allocation, in the samples of its slot."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft

from ..channel.grid import PRB
from .pilot_noise import unexplained
from .presence import FALSE_ALARM, alias_period, between_samples, find_users
from .slot import Slot
from .waveform import Timing

_TRIED = np.linspace(-0.625, 0.625, 21)  # carrier offsets, in subcarriers
_WIDEST = 16 * PRB  # these show the offset well enough
_CLEAR = 3.0  # deviations from zero
_HARMLESS = 0.003  # of a subcarrier: its leak is 45 dB down


class Lock(NamedTuple):
    start: int  # the slot's first sample
    carrier_offset: float  # in Hz; zero unless it is clear and matters
    chance: float  # that noise would match the DMRS so well


class _Estimate(NamedTuple):
    """In Hz."""

    value: float
    deviation: float


def backoff_of(timing: Timing) -> int:
    """The FFT starts a quarter of the prefix early, for paths before the strongest."""
    return int(timing.prefixes.min()) // 4


def lock_on(slot: Slot, timing: Timing, samples: np.ndarray, start: int) -> Lock:
    """From the `samples` [N, T] of one slot, which is thought to begin at `start`."""
    leak = _offset_of_least_leak(slot, timing, samples)
    offset = leak.value if abs(leak.value) > _CLEAR * leak.deviation else 0.0
    grid = timing.demodulate(torch.from_numpy(samples), backoff_of(timing), offset).numpy()
    own = grid[:, slot.window.rows, slot.window.columns].reshape(1, len(grid), -1)
    found = find_users(slot.grid, own[..., slot.grid.pilot_places.numpy()], slot.owners)
    chances = found.chance[0] * (len(_TRIED) if offset else 1)  # the offset was fitted to them
    is_there = chances <= FALSE_ALARM
    if not is_there.any():
        return Lock(start, 0.0, float(chances.min()))
    # The turn between DMRS symbols is far more exact, but the leak must confirm it.
    turned = offset + found.carrier_offset[0, is_there].mean()
    is_unique = 2 * _CLEAR * leak.deviation < alias_period(slot.grid)
    if is_unique and abs(turned - leak.value) < _CLEAR * leak.deviation:
        offset = float(turned)
    return Lock(
        start=start + round(found.delay[0, is_there].min() * timing.rate),
        carrier_offset=offset if abs(offset) > _HARMLESS * slot.grid.subcarrier_spacing else 0.0,
        chance=float(chances.min()),
    )


def _offset_of_least_leak(slot: Slot, timing: Timing, samples: np.ndarray) -> _Estimate:
    """An offset makes subcarriers leak into each other, which no channel explains.

    This has no aliases, and needs only one DMRS symbol.
    """
    grid = slot.grid
    is_free = grid.mask.numpy() & ~grid.mask.numpy().all(0)  # of data, on the allocated PRBs
    is_free[:, _WIDEST:] = False
    rows, columns = np.nonzero(is_free)
    used, row_indices = np.unique(rows, return_inverse=True)
    times = np.arange(timing.size) - backoff_of(timing)
    symbols = samples[:, timing.starts[slot.window.rows.start + used, None] + times]
    turned = symbols * np.exp(-2j * np.pi * _TRIED[:, None, None, None] * times / timing.size)
    spectra = fft.fft(np.roll(turned, times[0], -1))
    bins = columns + slot.window.columns.start - timing.shape[1] // 2
    residual = unexplained(grid, np.flatnonzero(is_free), spectra[..., row_indices, bins])
    leaks = np.square(abs(residual)).sum((1, 2))
    best = leaks.argmin()
    if not 0 < best < len(leaks) - 1:
        return _Estimate(0.0, math.inf)
    place = between_samples(-leaks + leaks.max(), best)
    curvature = leaks[best - 1] - 2 * leaks[best] + leaks[best + 1]
    noise = leaks[best] / residual[0].size
    step = (_TRIED[1] - _TRIED[0]) * grid.subcarrier_spacing
    value = _TRIED[0] * grid.subcarrier_spacing + step * place
    return _Estimate(float(value), step * math.sqrt(noise / curvature))
