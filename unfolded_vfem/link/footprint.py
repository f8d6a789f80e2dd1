"""The memory that receiving a link's frames takes."""

import torch

from ..receiver.turbo import TurboReceiver
from ..support.memory import physical_memory
from .link import Link

_WITHOUT_A_FIGURE = 1 << 38  # bytes, on a system that does not say how many it has


def frame_bytes(link: Link, receiver: TurboReceiver, device: torch.device | str) -> float:
    """An upper estimate for one frame."""
    values = receiver.working_values(link.frame_size(device)) + link.stages.working_values()
    return values * link.dtype.to_real().itemsize


def check_memory(
    link: Link, receiver: TurboReceiver, batch: int, device: torch.device | str
) -> None:
    """The estimate is high, so only twice the machine's memory is refused. A GPU refuses itself."""
    if torch.device(device).type != "cpu":
        return
    limit = 2 * (physical_memory() or _WITHOUT_A_FIGURE)
    needed = frame_bytes(link, receiver, device)
    if needed > limit:
        size = link.frame_size(device)
        raise ValueError(
            f"one frame of {size.users} users, {size.chips} chips and {size.symbols} symbols needs "
            f"about {needed / 1e9:.0f} GB of memory with this receiver; lower one of the three"
        )
    if batch * needed > limit:
        raise ValueError(
            f"a batch of {batch} frames needs about {batch * needed / 1e9:.0f} GB of memory. "
            "Lower batch; it sets how many frames run at once, not how many in all"
        )
