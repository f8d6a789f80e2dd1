"""What the readers of 5G slots have in common."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from ..nr.lock import Lock
from ..nr.output import PUSCHOutput


class Batch(NamedTuple):
    received: Tensor  # [B, N, 14, F]
    noise_var: Tensor | None = None
    slot: int | None = None  # the number of them all
    locks: Sequence[Lock] = ()  # of each user, in a radio's samples
    is_guess: bool = False  # a search has found no DMRS, so this is just the best match of noise

    def silent_users(self, output: PUSCHOutput) -> Tensor:
        """[B, U]."""
        return ~output.crc_ok if self.is_guess else output.report.is_silent


class SlotSource(Protocol):
    """A file's slots, in the order in which they were sent."""

    count: int
    bits: np.ndarray | None  # each transport block's payloads, user after user
    is_double: bool
    has_one_number: bool  # so that any of its slots can share a batch
    missing: Sequence[str]  # what a real radio's samples need, and the caller has not given

    def read(self, slots: slice, dtype: str, device: str) -> Batch: ...

    def time_of(self, index: int) -> tuple[int, int | None]:
        """That slot's frame and number. None stands for the users' own."""

    def description(self) -> str: ...


def sent_bits(source: SlotSource, period: int, payloads: Sequence[int]) -> np.ndarray | None:
    """Its bits as [blocks, all users' `payloads`], for blocks that each take `period` slots."""
    blocks, rest = divmod(source.count, period)
    if rest or not blocks:
        raise ValueError(
            f"redundancy_versions lists {period} transmissions of each block, which do not divide "
            f"the {source.count} slots"
        )
    bits = source.bits
    shape = blocks, sum(payloads)
    if bits is None:
        return None
    if bits.shape == shape[::-1] != shape:  # as MATLAB has them
        bits = bits.T
    if bits.size != np.prod(shape) or (blocks > 1 and len(bits) != blocks):
        raise ValueError(f"bits must have shape {list(shape)}, got {list(bits.shape)}")
    return bits.reshape(shape)
