"""OFDM modulation and demodulation of a slot: 3GPP TS 38.211, 5.3.1 and 5.4."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.checks import check_tensor
from ..support.limits import MAX_SUBCARRIERS
from ..support.messages import count_within
from .fields import Fields

_FILL = 0.85  # of the FFT, at most, by default
_STEP = 128  # the cyclic prefix of any multiple has a whole number of samples


def _checked_size(fft_size: int | None, subcarriers: int) -> int:
    if fft_size is None:
        return max(_STEP, 1 << math.ceil(math.log2(subcarriers / _FILL)))
    if count_within("fft_size", fft_size, subcarriers, MAX_SUBCARRIERS) % _STEP:
        raise ValueError(f"fft_size must be a multiple of {_STEP}, got {fft_size}")
    return fft_size


class Timing:
    """Where the symbols of the user's slot lie among its samples.

    Attributes:
        prefixes: each symbol's cyclic prefix, in samples. It is longer every half millisecond.
        starts: where each symbol begins after its prefix, from the slot's first sample.
        first: that sample, from the radio frame's first.
    """

    def __init__(self, user: Fields, fft_size: int | None, carrier_frequency: float = 0.0) -> None:
        if not 0 <= carrier_frequency < math.inf:
            raise ValueError(f"carrier_frequency must be 0 or more Hz, got {carrier_frequency}")
        self.shape = user.slot_symbols, user.subcarriers
        self.size = _checked_size(fft_size, user.subcarriers)
        self.rate = self.size * user.subcarrier_spacing
        slots = round(1e-3 / user.slot_duration)  # of a subframe
        numbers = np.arange(slots * user.slot_symbols)
        prefixes = np.full(len(numbers), self.size // 4)
        if user.cyclic_prefix == "normal":
            prefixes = (9 + slots * (numbers % (7 * slots) == 0)) * self.size // _STEP
        starts = np.cumsum(prefixes + self.size) - self.size
        cycles = carrier_frequency / self.rate * starts
        own = numbers // user.slot_symbols == user.slot % slots
        self.prefixes = prefixes[own]
        self.turns = torch.from_numpy(np.exp(-2j * math.pi * (cycles[own] % 1))).unsqueeze(1)
        self.starts = np.cumsum(self.prefixes + self.size) - self.size
        self.length = int(self.starts[-1] + self.size)
        self.frame_length = round(self.rate / 100)
        in_subframe = int(starts[own][0] - self.prefixes[0])
        self.first = user.slot // slots * self.frame_length // 10 + in_subframe

    def modulate(self, grid: Tensor) -> Tensor:
        _check_axes("grid", grid, self.shape, "the slot's symbols and the carrier's subcarriers")
        width = self.shape[1]
        spectrum = pad(grid * self.turns.to(grid), (0, self.size - width)).roll(-width // 2, -1)
        symbols = torch.fft.ifft(spectrum, norm="ortho").flatten(-2)
        places = [
            index * self.size + np.arange(-prefix, self.size) % self.size
            for index, prefix in enumerate(self.prefixes)
        ]
        return symbols.index_select(-1, torch.from_numpy(np.concatenate(places)).to(grid.device))

    def demodulate(self, samples: Tensor, backoff: int = 0, carrier_offset: float = 0.0) -> Tensor:
        _check_axes("samples", samples, (self.length,), f"one slot at fft_size={self.size}")
        count_within("backoff", backoff, 0, int(self.prefixes.min()))
        if carrier_offset:
            samples = self._without_offset(samples, carrier_offset)
        window = np.roll(np.arange(self.size) - backoff, -backoff)  # so that no phase ramp is left
        places = torch.from_numpy((self.starts[:, None] + window).ravel()).to(samples.device)
        symbols = samples.index_select(-1, places).unflatten(-1, (-1, self.size))
        width = self.shape[1]
        spectrum = torch.fft.fft(symbols, norm="ortho").roll(width // 2, -1)
        return spectrum[..., :width] * self.turns.to(samples).conj()

    def _without_offset(self, samples: Tensor, carrier_offset: float) -> Tensor:
        if not math.isfinite(carrier_offset):
            raise ValueError(f"carrier_offset must be a number of Hz, got {carrier_offset}")
        turns = np.exp(-2j * math.pi * carrier_offset / self.rate * np.arange(self.length))
        return samples * torch.from_numpy(turns).to(samples)


def _check_axes(name: str, values: Tensor, last: tuple[int, ...], meaning: str) -> None:
    check_tensor(name, values)
    if not values.is_complex():
        raise TypeError(f"{name} must be complex, got {values.dtype}")
    if tuple(values.shape[-len(last) :]) != last:
        raise ValueError(f"{name} must end in {list(last)}, {meaning}; got {list(values.shape)}")
