"""From OFDM symbols to their samples, and back."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad


def in_time(signal: Tensor, change: Callable[[Tensor], Tensor], oversampling: int = 1) -> Tensor:
    """Apply `change` to the samples of slots [B, N, S, F], and keep what falls into the band.

    Each symbol has `oversampling` F samples, of its elements' mean power. Subcarrier F // 2 lies at
    0 Hz. A signal [B, N, T] holds samples already, and `change` gets it as one long symbol.
    """
    if signal.dim() == 3:
        return change(signal.unsqueeze(2)).squeeze(2)
    width = signal.shape[-1]
    spectrum = pad(signal, (0, (oversampling - 1) * width)).roll(-(width // 2), -1)
    samples = torch.fft.ifft(spectrum, norm="ortho") * oversampling**0.5
    spectrum = torch.fft.fft(change(samples), norm="ortho").roll(width // 2, -1)
    return spectrum[..., :width] / oversampling**0.5
