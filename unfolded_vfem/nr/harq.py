"""What a receiver keeps of a transport block between its transmissions."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..channel.records import only_frames
from ..kernels.library import is_plainly_none
from .segmentation import Segmentation


class SoftBuffer(NamedTuple):
    """One user's HARQ buffer, for B transport blocks of C code blocks. Its LLRs are descrambled."""

    segmentation: Segmentation
    soft: Tensor  # the sum of the detector's LLRs, [B, C, n], over the circular buffer's start
    info: Tensor  # the last posterior LLRs of each code block, [B, C, K']
    passed: Tensor  # the code blocks that are known, [B, C]

    @classmethod
    def empty(cls, segmentation: Segmentation, like: Tensor) -> "SoftBuffer":
        """For the frames of a real tensor `like`, [B, ...]."""
        shape = like.shape[0], segmentation.blocks
        return cls(
            segmentation,
            soft=like.new_zeros(*shape, 0),
            info=like.new_zeros(*shape, segmentation.block_bits),
            passed=like.new_zeros(shape, dtype=torch.bool),
        )

    def payload(self) -> Tensor:
        """The posterior LLRs of its bits, [B, payload_bits]."""
        return self.segmentation.payload(self.info)

    def verified(self) -> "Verdict":
        """If every code block has passed and the whole fails its CRC, none counts as known."""
        parts = self.segmentation
        blocks_hold = self.passed
        if not is_plainly_none(~self.passed):
            blocks_hold = parts.block_holds(self.info)  # a CRC may hold before all checks do
        if parts.blocks == 1:  # whose CRC is the whole's
            return Verdict(blocks_hold[:, 0], self._replace(passed=self.passed & blocks_hold))
        crc_ok = blocks_hold.all(1)
        if not is_plainly_none(crc_ok):
            crc_ok = crc_ok & parts.whole_holds(self.info)
        is_wrong = self.passed.all(1) & ~crc_ok
        return Verdict(crc_ok, self._replace(passed=self.passed & ~is_wrong.unsqueeze(1)))

    def select(self, frames: Tensor | Sequence[int] | int | slice) -> "SoftBuffer":
        """Some of the frames, by their indices or by a mask. One index gives a batch of one."""
        count = len(self.passed)
        try:
            chosen = torch.arange(count, device=self.passed.device)[frames]
        except (IndexError, TypeError):
            raise ValueError(f"frames must be indices below {count}, or a mask [{count}]") from None
        return only_frames(self, chosen.view(-1))

    def cleared(self, frames: Tensor) -> "SoftBuffer":
        """Empty in the `frames` [B] that are True, which will carry a new transport block."""
        frames = torch.as_tensor(frames, device=self.passed.device)
        if frames.dtype != torch.bool or frames.shape != self.passed.shape[:1]:
            got = f"{frames.dtype} {list(frames.shape)}"
            raise ValueError(f"frames must be bool of shape [{len(self.passed)}], got {got}")
        return self._replace(
            soft=self.soft.masked_fill(frames.view(-1, 1, 1), 0),
            info=self.info.masked_fill(frames.view(-1, 1, 1), 0),
            passed=self.passed & ~frames.view(-1, 1),
        )


class Verdict(NamedTuple):
    crc_ok: Tensor  # [B]
    buffer: SoftBuffer


def checked_buffer(buffer: object, segmentation: Segmentation, like: Tensor) -> SoftBuffer:
    """In the precision and on the device of `like`, [B, ...]. None is an empty one."""
    if buffer is None:
        return SoftBuffer.empty(segmentation, like)
    if not isinstance(buffer, SoftBuffer):
        raise TypeError(f"harq must come from an earlier result, got {type(buffer).__name__}")
    if buffer.segmentation != segmentation:
        raise ValueError(
            f"harq holds a block of {buffer.segmentation.payload_bits} bits on base graph "
            f"{buffer.segmentation.base_graph}, but this user sends {segmentation.payload_bits} on "
            f"graph {segmentation.base_graph}. Give a retransmission the first one's "
            "fixed_payload and base_graph"
        )
    if buffer.soft.shape[0] != like.shape[0]:
        raise ValueError(
            f"harq has {buffer.soft.shape[0]} frames, and the slots have {like.shape[0]}; a "
            "buffer's `select` keeps some of its frames"
        )
    passed = buffer.passed.to(like.device)
    return SoftBuffer(segmentation, buffer.soft.to(like), buffer.info.to(like), passed)
