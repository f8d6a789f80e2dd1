"""What the receiver keeps of the users of one allocation. All tensors have the frames first."""

from typing import NamedTuple

from torch import Tensor

from ..channel.records import Disturbances, Offsets, Pilots
from .details import Details
from .harq import SoftBuffer


class Ending(NamedTuple):
    """Of each frame's last pass."""

    buffers: tuple[SoftBuffer, ...]
    passes: Tensor
    noise_var: Tensor
    channel_power: Tensor  # each layer's E |h|^2, [B, K]
    offsets: Offsets | None
    disturbances: Disturbances
    details: tuple[Details, ...] | None  # if they were asked for


class Outcome(NamedTuple):
    ending: Ending  # its buffers are verified
    crc_ok: Tensor  # [B, U]
    was_known: Tensor  # from earlier transmissions, [B, U]
    knows_noise: bool  # the caller has given it
    refines: bool  # the M step improves its estimates by the data
    first_power: Tensor  # `channel_power`, from the pilots alone
    pilots: Pilots | None
