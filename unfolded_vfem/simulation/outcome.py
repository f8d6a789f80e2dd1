"""What a measure looks at: a point's scope, and one iteration's outcome on a batch of frames."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..channel.noise import by_sample
from ..channel.observation import Observation, with_amplitudes
from ..estimation.moments import power
from ..link.frames import Frames
from ..link.link import Link
from ..receiver.output import ReceiverOutput
from ..settings.schema import Settings
from .harq import Delivery


class Scope:
    """What is counted at one point. `bits`, `blocks` and `symbols` are those of one frame."""

    def __init__(self, settings: Settings, link: Link, *, estimates: bool) -> None:
        payloads = link.transmitter.payloads
        senders = len(payloads)
        chosen = settings.counted_users
        if chosen is not None and not (chosen and max(chosen) < senders):
            raise ValueError(f"counted_users must be among 0 to {senders - 1}, got {list(chosen)}")
        counted = sorted(set(chosen or range(senders)))
        self.settings = settings
        self.link = link
        self.estimates = estimates  # the receiver has an M step
        self.users: slice | list[int] = slice(None) if chosen is None else counted
        self.bits = sum(payloads[user] for user in counted)
        self.blocks = settings.codewords * len(counted)
        self.symbols = link.symbols * link.transmitter.streams * len(counted)
        self.block_bits = max(payloads) // settings.codewords


class EstimationErrors:
    """Each frame's relative squared errors against one batch's `truth`, [B]."""

    def __init__(self, truth: Observation) -> None:
        self.truth = truth

    @cached_property
    def _channel(self) -> tuple[Tensor, Tensor]:
        channel = self.truth.scaled_response()
        return channel, power(channel).sum((1, 2, 3))

    def of_noise(self, noise_var: Tensor) -> Tensor:
        return (by_sample(noise_var) / self.truth.sample_noise() - 1).square().mean((1, 2))

    def of_channel(self, response: Tensor, amplitudes: Tensor) -> Tensor:
        """Of S A."""
        channel, energy = self._channel
        return power(with_amplitudes(response, amplitudes) - channel).sum((1, 2, 3)) / energy


class Outcome(NamedTuple):
    scope: Scope
    frames: Frames
    result: ReceiverOutput  # without the axis J
    wrong_bits: Tensor  # of each counted codeword, [B, blocks] in float64
    misses: EstimationErrors
    delivery: Delivery | None  # of the whole receiver, over all transmissions
    information: Tensor | None = None  # of the detector's LLRs, [B], if it is measured


def wrong_bits(info: Tensor, sent: Tensor, block: int) -> Tensor:
    """Of each codeword of `block` bits."""
    if info.shape != sent.shape:
        raise ValueError(f"the decoder's info must be {list(sent.shape)}, got {list(info.shape)}")
    if not info.is_cpu:
        return ((info < 0) ^ sent).reshape(len(sent), -1, block).sum(2).double()
    wrong = np.flatnonzero((info.numpy() < 0) != sent.numpy())  # several times faster than torch
    counts = np.bincount(wrong // block, minlength=sent.numel() // block)
    return torch.from_numpy(counts.reshape(len(sent), -1).astype(float))
