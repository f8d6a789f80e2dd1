"""From a receiver's results on a block of frames to their `Counts`."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..channel.noise import by_sample
from ..channel.observation import Observation, with_amplitudes
from ..estimation.moments import power
from ..link.frames import Frames
from ..receiver.output import ReceiverOutput
from .counts import Counts


class Misses(NamedTuple):
    """Each frame's relative squared errors, [B]."""

    noise: Tensor  # of the noise variance
    channel: Tensor  # of S A


class EstimationErrors:
    """Compares estimates with one batch's `truth`."""

    def __init__(self, truth: Observation) -> None:
        self.noise_var = truth.sample_noise()
        self.channel = truth.scaled_response()
        self.energy = power(self.channel).sum((1, 2, 3))

    def of(self, noise_var: Tensor, response: Tensor, amplitudes: Tensor) -> Misses:
        ratio = by_sample(noise_var) / self.noise_var
        miss = with_amplitudes(response, amplitudes) - self.channel
        return Misses((ratio - 1).square().mean((1, 2)), power(miss).sum((1, 2, 3)) / self.energy)


def _bit_errors(info: Tensor, sent: Tensor, block: int) -> Tensor:
    """Of each codeword of `block` bits, flattened."""
    if info.shape != sent.shape:
        raise ValueError(f"the decoder's info must be {list(sent.shape)}, got {list(info.shape)}")
    if not info.is_cpu:
        return ((info < 0) ^ sent).reshape(-1, block).sum(1)
    wrong = np.flatnonzero((info.numpy() < 0) != sent.numpy())  # several times faster than torch
    return torch.from_numpy(np.bincount(wrong // block, minlength=sent.numel() // block))


def tally(
    results: Iterable[ReceiverOutput],
    frames: Frames,
    *,
    users: slice | list[int],
    block: int,
    estimates: bool,
) -> Counts:
    """Counts these `users`' errors, and if the receiver `estimates`, those of its estimates."""
    sent = frames.bits[:, users]
    told = frames.observation.response
    misses = EstimationErrors(frames.truth) if estimates else None
    zeros = torch.zeros(len(sent), device=sent.device)
    by_codeword = []
    by_frame = []
    for result in results:
        by_codeword.append(_bit_errors(result.info[:, users], sent, block))
        energy = (zeros, zeros) if result.free_energy is None else (zeros + 1, result.free_energy)
        errors = zeros, zeros
        if misses is not None:
            response = told if result.channel is None else _with_last_axis(result.channel)
            errors = misses.of(result.noise_var, response, result.amplitudes)
        by_frame += [*energy, *errors]
    codewords = torch.stack(by_codeword).view(len(by_codeword), len(sent), -1).double()
    bits = codewords.sum(2)
    blocks = codewords.clamp(max=1).sum(2)
    sums = torch.stack(by_frame).double().view(len(bits), -1, len(sent)).sum(2).unbind(1)
    counts = bits.sum(1), bits.square().sum(1), bits.clamp(max=1).sum(1), bits.amax(1)
    table = torch.stack([*counts, *sums, blocks.sum(1), blocks.square().sum(1)])
    return Counts(len(sent), table.cpu().numpy())


def _with_last_axis(channel: Tensor) -> Tensor:
    return channel if channel.dim() == 4 else channel.unsqueeze(-1)
