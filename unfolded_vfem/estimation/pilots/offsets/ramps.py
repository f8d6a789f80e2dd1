"""The phases that offsets put on a slot."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....channel.records import where_frames


def from_middle(count: int, like: Tensor) -> Tensor:
    """0 to count - 1, less their mean."""
    return torch.arange(count, dtype=like.dtype, device=like.device) - (count - 1) / 2


def phasors(angles: Tensor) -> Tensor:
    return torch.complex(angles.cos(), angles.sin())


class Ramps(NamedTuple):
    """User k's channel is its expansion times exp(j phase), with

        phase[s, f] = per_subcarrier f + per_symbol s + wander[s]

    in radians. Both s and f count from the middle of a band.
    """

    per_subcarrier: Tensor  # [B, K]
    per_symbol: Tensor  # [B, K]
    wander: Tensor  # [B, K, S]
    wander_variance: Tensor  # of the estimate of `wander`
    is_found: Tensor  # [B]; all else is zero in a slot where it is False
    is_moving: Tensor  # [B]: the data have yet to confirm the slot's ramps

    def in_time(self) -> Tensor:
        """[B, K, S]."""
        symbols = from_middle(self.wander.shape[-1], self.wander)
        return phasors(self.per_symbol.unsqueeze(-1) * symbols + self.wander)

    def in_frequency(self, width: int) -> Tensor:
        """[B, K, F], for a band of `width` subcarriers."""
        return phasors(self.per_subcarrier.unsqueeze(-1) * from_middle(width, self.wander))

    def factors(self, width: int, rows: Tensor | slice = slice(None)) -> Tensor:
        """exp(j phase) on these symbols, [B, K, S, F]."""
        return self.in_time()[..., rows, None] * self.in_frequency(width).unsqueeze(-2)

    def where(self, is_chosen: Tensor, others: "Ramps") -> "Ramps":
        """These in the slots that are chosen, [B], and the `others` elsewhere."""
        return where_frames(is_chosen, self, others)
