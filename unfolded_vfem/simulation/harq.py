"""Sends a frame again until all its users' CRCs hold, or the redundancy versions are used up."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..channel.records import only_frames
from ..link.frames import Frames
from ..link.link import Link
from ..receiver.driver import Driver, Reception, Transmission


class Delivery(NamedTuple):
    slots: Tensor  # that each frame took, [B]
    is_delivered: Tensor  # whether a block has passed its CRCs and is right, [B, U]


def deliver(
    link: Link, driver: Driver, frames: Frames, first: int, reception: Reception
) -> Delivery | None:
    """After the `reception` of the first transmission. None without CRCs."""
    later = link.transmitter.versions[1:]
    if later and (reception.crc_ok is None or reception.harq is None):
        raise ValueError(
            f"for several redundancy_versions, {type(driver.model).__name__} must return its "
            "receiver's whole result, with crc_ok and harq"
        )
    if reception.crc_ok is None:
        return None
    going = torch.arange(len(frames.bits), device=frames.bits.device)
    slots = torch.ones_like(going)
    is_delivered = _delivered(reception, frames.bits)
    for transmission, version in enumerate(later, 1):
        assert reception.crc_ok is not None
        fails = ~reception.crc_ok.all(1)
        if not fails.any():
            break
        going = going[fails]
        seen = link.retransmission(frames, first, transmission).select(going)
        harq = only_frames(reception.harq, fails)
        reception = driver.call(Transmission(seen, version=version, harq=harq))
        is_delivered[going] |= _delivered(reception, frames.bits[going])
        slots[going] += 1
    return Delivery(slots, is_delivered)


def _delivered(reception: Reception, sent: Tensor) -> Tensor:
    *_, last = reception.results
    assert reception.crc_ok is not None
    return ((last.info < 0) == sent).all(-1) & reception.crc_ok
