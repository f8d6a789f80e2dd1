"""Recorded slots, together with the blocks that a receiver has found in them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...channel.records import only_frames
from ...receiver.state import ReceiverState
from ..passes import Passes
from ..recorded import Recorded, selected

PassesOf = Callable[[Recorded], Passes]
_HELD_OUT = 4  # one slot in so many


class Estimates(NamedTuple):
    """Of a slot's last pass, with the antennas mixed so that their noises are independent."""

    received: Tensor  # [B, N, T]
    channel: Tensor  # [B, N, K, T]
    noise_var: Tensor  # [B, N, T]

    @classmethod
    def of(cls, state: ReceiverState) -> "Estimates":
        seen = state.observation.replace(distortion=None).with_error_as_noise()
        channel, received = seen.decorrelated()
        noise_var = seen.sample_noise().expand(received.shape)
        return cls(received, channel.expand(-1, -1, -1, seen.times), noise_var)


class Decoded(NamedTuple):
    recorded: Recorded
    crc_ok: Tensor  # [B, U]
    is_known: Tensor  # it has passed, in this decoding or another, [B, U]
    bits: tuple[Tensor, ...]  # each user's payloads
    estimates: Estimates

    @property
    def slots(self) -> int:
        return self.recorded.slots

    def select(self, frames: Tensor) -> "Decoded":
        found = self.crc_ok, self.is_known, self.bits, self.estimates
        return Decoded(self.recorded.select(frames), *only_frames(found, frames))

    def knowing(self, other: "Decoded") -> "Decoded":
        """With the blocks that `other` knows of the same slots."""
        by_user = zip(self.bits, other.bits, self.is_known.unsqueeze(-1).unbind(1), strict=True)
        bits = tuple(own.where(is_known, theirs) for own, theirs, is_known in by_user)
        return self._replace(is_known=self.is_known | other.is_known, bits=bits)


@torch.no_grad()
def decoded(recorded: Recorded, passes_of: PassesOf) -> Decoded:
    outcome, estimates = passes_of(recorded).run_and_look(recorded.observation, Estimates.of)
    bits = tuple(buffer.payload() < 0 for buffer in outcome.ending.buffers)
    return Decoded(recorded, outcome.crc_ok, outcome.crc_ok, bits, estimates)


def decoded_again(parts: Sequence[Decoded], passes_of: PassesOf) -> list[Decoded]:
    return [decoded(part.recorded, passes_of).knowing(part) for part in parts]


def with_known_blocks(parts: Sequence[Decoded]) -> list[Decoded]:
    """Their slots that have one."""
    return selected(parts, [part.is_known.any(1) for part in parts])


def held_out(parts: Sequence[Decoded]) -> tuple[list[Decoded], list[Decoded]]:
    """The slots to learn from, and those to judge by. Both get passing and failing ones."""
    fails = torch.cat([~part.crc_ok.any(1) for part in parts])
    ranks = fails.to(torch.uint8).argsort(stable=True).argsort()
    is_held = (ranks % _HELD_OUT == 1).split([part.slots for part in parts])
    return selected(parts, [~flags for flags in is_held]), selected(parts, is_held)
