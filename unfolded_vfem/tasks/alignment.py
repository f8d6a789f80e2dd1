"""Finds where a stream's encoder steps and puncturing periods begin, burst by burst."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..coding.convolutional import ConvCode
from ..receiver.state import ReceiverState

_WINDOW = 16  # symbols that share one choice
_SWITCH = 80.0  # nats that a change of alignment must gain


def shift_count(code: ConvCode, bits_a_symbol: int) -> int:
    """The symbols after which the code's pattern and the symbols' begin together again."""
    return math.lcm(code.coded_length(code.period), bits_a_symbol) // bits_a_symbol


def shifted_copies(received: Tensor, count: int) -> Tensor:
    """[B count, N, T]: each frame without its first 0, 1, ... samples, and filled up with zeros."""
    longer = pad(received, (0, count - 1))
    return longer.unfold(-1, received.shape[-1], 1).transpose(1, 2).flatten(0, 1)


def _best_path(scores: np.ndarray) -> np.ndarray:
    """The choice for each window, [B, W], of the greatest sum of `scores` [B, W, choices]."""
    frames, windows, choices = scores.shape
    totals = np.zeros((frames, choices))
    origins = np.empty(scores.shape, int)
    for window in range(windows):
        switched = totals.max(1, keepdims=True) - _SWITCH
        origins[:, window] = np.where(totals >= switched, range(choices), totals.argmax(1)[:, None])
        totals = np.maximum(totals, switched) + scores[:, window]
    path = np.empty((frames, windows), int)
    choice = totals.argmax(1)
    for window in reversed(range(windows)):
        path[:, window] = choice
        choice = origins[range(frames), window, choice]
    return path


class Alignment:
    """Which of a frame's `count` shifted copies holds for each stretch of it.

    A copy's score is the log-likelihood that its samples and the decoder's extrinsic LLRs speak of
    the same bits. Steps keep their numbers in all copies, so the output has one length.
    """

    def __init__(self, state: ReceiverState, count: int, bits_a_symbol: int) -> None:
        self.count = count
        agreement = (state.message / 2).tanh() * (state.decoded / 2).tanh()
        by_bit = agreement[:, 0].clamp(min=-0.99).log1p()
        size = _WINDOW * bits_a_symbol
        self.windows = by_bit.shape[-1] / size
        scores = pad(by_bit, (0, -by_bit.shape[-1] % size)).unflatten(-1, (-1, size)).sum(-1)
        path = _best_path(scores.unflatten(0, (-1, count)).mT.cpu().numpy())
        self.shifts = torch.from_numpy(path).to(scores.device)  # [B, W]
        firsts = count * torch.arange(len(path), device=scores.device)
        self.usual = firsts + self.shifts.mode(1).values  # each frame's most frequent copy

    def joined(self, values: Tensor) -> Tensor:
        """From the copies' [..., B count, X, n] to [..., B, X, n], for any n along the frame."""
        length = values.shape[-1]
        windows = (torch.arange(length, device=values.device) * (self.windows / length)).long()
        shifts = self.shifts[:, windows.clamp(max=self.shifts.shape[1] - 1)]
        copies = values.unflatten(-3, (-1, self.count))
        index = shifts[:, None, None].expand(*copies.shape[:-3], 1, *copies.shape[-2:])
        return copies.gather(-3, index).squeeze(-3)

    def joined_state(self, state: ReceiverState) -> ReceiverState:
        assert state.info is not None
        usual = state.select(self.usual)
        return replace(
            usual,
            observation=usual.observation.replace(received=self.joined(state.observation.received)),
            message=self.joined(state.message),
            decoded=self.joined(state.decoded),
            info=self.joined(state.info),
        )
