"""The size of a frame, from which each part of a receiver estimates its working memory."""

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class FrameSize:
    users: int
    chips: int
    symbols: int
    bits: int  # of a symbol
    info_bits: int  # of a user
    taps: int
    varies: bool  # each symbol has a channel of its own
    is_complex: bool
    device: torch.device

    @property
    def dims(self) -> int:
        """The real unknowns of one symbol time."""
        return self.users * min(2, self.bits)

    @property
    def rows(self) -> int:
        """The real samples of one symbol time."""
        return self.chips * (2 if self.is_complex else 1)
