"""A batch of frames, as it is sent and as it is received."""

from typing import NamedTuple

from torch import Tensor

from ..channel.observation import Observation
from ..coding.interleaver import Interleaver


class Frames(NamedTuple):
    """B frames. `receiver(frames.observation, frames.interleaver)` decodes them."""

    observation: Observation
    """What the receiver is told."""
    interleaver: Interleaver | None
    bits: Tensor
    """The information bits, [B, K, k], bool."""
    coded: Tensor
    """The coded bits in the channel's order, [B, K, n], bool."""
    truth: Observation
    """With the true channel, amplitudes and noise variance."""
