"""Names a sample that no receiver could compute with, in the axes of the caller's slots."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from ..kernels.library import has_values
from .slot import Slot

_LARGEST = {torch.complex64: 1e18, torch.complex128: 1e150}  # so that its square is finite


@contextmanager
def naming_wild_samples(slots: Sequence[Slot], received: Tensor) -> Iterator[None]:
    """It looks only once the block has failed, so good samples cost nothing."""
    try:
        yield
    except ValueError:
        for slot in slots:
            if (place := _first_wild(slot, received)) is not None:
                raise ValueError(
                    "received contains NaN, infinity or a value too large to square, first at "
                    f"index {place}: {received[tuple(place)].item():.3g}"
                ) from None
        raise


def _first_wild(slot: Slot, received: object) -> list[int] | None:
    shape = slot.window.shape
    if not (isinstance(received, Tensor) and received.shape[2:] == shape and received.is_complex()):
        return None
    if not has_values(received):
        return None
    is_wild = ~(slot.window.cut(received).abs() < _LARGEST.get(received.dtype, torch.inf))
    return slot.window.padded(is_wild).nonzero()[0].tolist() if is_wild.any() else None
