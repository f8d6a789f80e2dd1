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
from .counts import ROWS, Counts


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
        has_energy = zeros if result.free_energy is None else zeros + 1
        energy = zeros if result.free_energy is None else result.free_energy
        errors = Misses(zeros, zeros)
        if misses is not None:
            response = told if result.channel is None else _with_last_axis(result.channel)
            errors = misses.of(result.noise_var, response, result.amplitudes)
        by_frame += [has_energy, energy, errors.noise, errors.channel]
    shape = len(by_codeword), len(sent), -1
    codewords = torch.stack(by_codeword).view(shape).double()
    bits = codewords.sum(2)
    blocks = codewords.clamp(max=1).sum(2)
    sums = torch.stack(by_frame).double().view(len(bits), -1, len(sent)).sum(2)
    energy_frames, free_energy, noise_error, channel_error = sums.unbind(1)
    rows = {
        "bit_errors": bits.sum(1),
        "squared_errors": bits.square().sum(1),
        "frame_errors": bits.clamp(max=1).sum(1),
        "most_errors": bits.amax(1),
        "energy_frames": energy_frames,
        "free_energy": free_energy,
        "noise_error": noise_error,
        "channel_error": channel_error,
        "block_errors": blocks.sum(1),
        "squared_block_errors": blocks.square().sum(1),
    }
    return Counts(len(sent), torch.stack([rows[name] for name in ROWS]).cpu().numpy())


def _with_last_axis(channel: Tensor) -> Tensor:
    return channel if channel.dim() == 4 else channel.unsqueeze(-1)
