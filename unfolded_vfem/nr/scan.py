"""Slides an allocation's DMRS along a radio's samples."""

from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from ..channel.grid import PRB
from .slot import Slot
from .waveform import Timing

_WIDEST = 32 * PRB  # more subcarriers would cost time, and the lock refines the timing anyway
_OVERSAMPLING = 4
_COARSEST_STEP = 128  # it divides every FFT size
_FAINT = 1e-6  # of the mean energy. Less is what the filter spreads into silence


class Scan(NamedTuple):
    """How well a slot fits that starts at every `step`-th sample."""

    step: int
    by_symbol: np.ndarray  # -log of the energy's share that the DMRS leaves, [symbols, starts]


def scan(slot: Slot, timing: Timing, samples: np.ndarray) -> Scan:
    """For all slots that lie within the `samples`, [N, T].

    Only the allocation's band counts, and each symbol is measured against its own energy. So
    neither other users nor a loud downlink draw the peak.
    """
    pilots = slot.grid.pilots.numpy()[..., :_WIDEST]
    width = pilots.shape[-1]
    step = _COARSEST_STEP
    while step > 1 and timing.size // step < _OVERSAMPLING * width:
        step //= 2
    size = timing.size // step
    lowest = slot.window.columns.start - timing.shape[1] // 2
    band = _band(samples, timing.size, range(lowest, lowest + width), step)
    sums = np.cumsum(np.square(abs(band)).sum(0), dtype=float)
    energies = sums[size - 1 :] - np.append(0, sums[:-size])
    energies = energies + _FAINT * energies.mean() + np.finfo(float).tiny
    count = (samples.shape[-1] - timing.length) // step + 1
    scores = []
    for row in np.flatnonzero(pilots.any((0, 2))):
        sent = fft.ifft(pilots[:, row], size)
        sent /= np.linalg.norm(sent, axis=1, keepdims=True)
        first = timing.starts[slot.window.rows.start + row] // step
        heard = band[None, :, first : first + count + size - 1]
        matched = signal.oaconvolve(heard, sent[:, None, ::-1].conj(), "valid", axes=2)
        share = np.square(abs(matched)).sum((0, 1)) / energies[first : first + count]
        scores.append(-np.log1p(-share.clip(max=0.999)))
    return Scan(step, np.array(scores))


def _band(samples: np.ndarray, size: int, subcarriers: range, step: int) -> np.ndarray:
    """Every `step`-th sample of these subcarriers alone, with the first one moved to 0 Hz."""
    symbols = fft.next_fast_len(samples.shape[-1] // size + 2)
    spectrum = fft.fft(samples.astype(complex), symbols * size)
    bins = np.arange(len(subcarriers) * symbols) - symbols // 2
    narrow = np.zeros((len(samples), symbols * size // step), complex)
    narrow[:, bins] = spectrum[:, bins + subcarriers.start * symbols]
    return fft.ifft(narrow)
