"""From a receiver's results on a block of frames to their `Counts`."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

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


def _symbol_errors(coded: Tensor, frames: Frames, users: slice | list[int], bits: int) -> Tensor:
    """Of each frame, [B]. A symbol is wrong if the posterior LLR of any of its `bits` bits is."""
    if coded.shape != frames.coded.shape:
        shapes = f"{list(frames.coded.shape)}, got {list(coded.shape)}"
        raise ValueError(f"symbol errors need the coded bits' posterior LLRs, {shapes}")
    wrong = pad((coded < 0) ^ frames.coded, (0, -coded.shape[-1] % bits))
    by_sender = wrong.reshape(*frames.bits.shape[:2], -1, bits).any(-1)
    return by_sender[:, users].sum((1, 2))


def tally(
    results: Iterable[ReceiverOutput],
    frames: Frames,
    *,
    users: slice | list[int],
    block: int,
    estimates: bool,
    bits_a_symbol: int | None,
) -> Counts:
    """Counts these `users`' errors, and if the receiver `estimates`, those of its estimates.

    Symbol errors are counted only if `bits_a_symbol` is given.
    """
    sent = frames.bits[:, users]
    told = frames.observation.response
    misses = EstimationErrors(frames.truth) if estimates else None
    zeros = torch.zeros(len(sent), device=sent.device)
    by_codeword = []
    by_frame = []
    wrong_symbols = []
    for result in results:
        by_codeword.append(_bit_errors(result.info[:, users], sent, block))
        if bits_a_symbol is not None:
            wrong_symbols.append(_symbol_errors(result.coded, frames, users, bits_a_symbol))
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
    symbols = torch.stack(wrong_symbols).double() if wrong_symbols else bits * torch.nan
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
        "symbol_errors": symbols.sum(1),
        "squared_symbol_errors": symbols.square().sum(1),
    }
    not_counted = rows["bit_errors"] * torch.nan
    table = torch.stack([rows.get(name, not_counted) for name in ROWS]).cpu()
    # A copy, because lasting tensors between the large temporaries fragment the heap.
    return Counts(len(sent), table.numpy().copy())


def _with_last_axis(channel: Tensor) -> Tensor:
    return channel if channel.dim() == 4 else channel.unsqueeze(-1)
