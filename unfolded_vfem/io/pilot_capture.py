"""Captures with pilots: an OFDM slot, or a frame with a preamble."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from ..channel.grid import OFDMGrid
from ..channel.observation import Observation
from ..channel.preamble import Preamble
from ..channel.records import Pilots
from ..coding.interleaver import Interleaver
from ..settings.parse import Given
from .axes import as_told
from .contents import Contents, frames_of
from .samples import Samples, in_memory
from .slot_order import warn_if_transposed, with_grid_order
from .variables import SLOT_AXES


class PilotCapture(NamedTuple):
    """It stands in for a `Capture`, whose `samples` and `arrays` give the sizes."""

    layout: OFDMGrid | Preamble
    samples: Samples
    arrays: dict[str, np.ndarray]
    settings: Given
    unused: list[str]
    channel_name: str = "signatures"

    def chunk(
        self, frames: slice, dtype: str, device: str, *_: object, **__: object
    ) -> tuple[Observation, Interleaver | None]:
        is_complex = self.samples.is_complex or isinstance(self.layout, OFDMGrid)
        sample = np.result_type(dtype, np.complex64) if is_complex else dtype

        def tensor(name: str, kind: DTypeLike) -> Tensor | None:
            return frames_of(self.arrays.get(name), frames, kind, device)

        received = tensor("received", sample)
        assert received is not None
        seen = self.layout.observe(
            received,
            tensor("noise_var", dtype),
            channel=tensor("channel", sample),
            noise_cov=tensor("noise_cov", sample),
        )
        order = tensor("interleaver", np.int64)
        return seen, None if order is None else Interleaver(order)


def with_axes(
    name: str, array: np.ndarray, axes: str, told: str | None, sizes: Mapping[str, int]
) -> np.ndarray:
    """Leading axes may be left out, and any of length one added, as by Sionna or MATLAB."""
    if told is not None:
        return as_told(name, array, told.upper(), full=axes)
    lengths = [n for n in array.shape if n > 1]
    shape = []
    if array.ndim == len(axes):
        return array
    for axis in reversed(axes):
        fits = lengths and sizes.get(axis, lengths[-1]) == lengths[-1]
        shape.append(lengths.pop() if fits else 1)
    if lengths:
        raise ValueError(
            f"{name} must have the axes [{', '.join(axes)}], got {list(array.shape)}; for another "
            f"order pass --axes {name}=..."
        )
    return array.reshape(shape[::-1])


def _layout(arrays: dict[str, np.ndarray], told: Mapping[str, str]) -> OFDMGrid | Preamble:
    def number(name: str, default: float) -> float:
        if (values := np.ravel(arrays.pop(name, default))).size != 1:
            raise ValueError(f"{name} must be one number")
        return values.item()

    if "mask" not in arrays:
        if np.squeeze(arrays["pilots"]).ndim > 2:
            raise ValueError("an OFDM slot needs `mask` [S, F], which is 1 where no data is sent")
        pilots = with_axes("pilots", arrays.pop("pilots"), "KT", told.get("pilots"), {})
        return Preamble(pilots, int(number("paths", 1)))
    mask = with_axes("mask", arrays.pop("mask"), "SF", told.get("mask"), {})
    sizes = dict(zip("SF", mask.shape, strict=True))
    pilots = with_axes("pilots", arrays.pop("pilots"), "KSF", told.get("pilots"), sizes)
    if pilots.shape[1:] != mask.shape:
        raise ValueError(
            f"pilots and mask must be [K, S, F] and [S, F], got {list(pilots.shape)} and "
            f"{list(mask.shape)}; for MATLAB's order pass --axes received=FSN"
        )
    spacing = number("subcarrier_spacing", 30e3)
    duration = number("symbol_duration", 0)
    return OFDMGrid(pilots, mask, spacing, symbol_duration=duration or None)


def _arranged(
    arrays: dict[str, np.ndarray], told: Mapping[str, str], layout: OFDMGrid | Preamble
) -> dict[str, np.ndarray]:
    is_grid = isinstance(layout, OFDMGrid)
    forms = dict(SLOT_AXES)
    sizes = {"K": layout.users, "L": layout.taps}
    if isinstance(layout, OFDMGrid):
        sizes |= {"S": layout.symbols, "F": layout.subcarriers}
    else:
        forms |= {"received": "BNT", "channel": "BNKL"}
    if "noise_var" in arrays and np.squeeze(arrays["noise_var"]).ndim <= 1:
        is_by_frame = arrays["noise_var"].ndim < 3 and "noise_var" not in told
        if is_by_frame:
            forms["noise_var"] = "B"
    if not is_grid and forms["noise_var"] != "B":
        forms["noise_var"] = "BNT"
    found = {}
    for name in sorted(arrays, key=lambda name: name != "received"):
        own = {axis: n for axis, n in sizes.items() if name != "bits" or axis != "K"}
        found[name] = with_axes(name, arrays[name], forms[name], told.get(name), own)
        sizes = dict(zip("BN", found["received"].shape, strict=False)) | sizes
        if len(found[name]) not in (1, sizes["B"]):
            raise ValueError(f"{name} has {len(found[name])} frames, and received {sizes['B']}")
    return found


def pilot_capture_of(contents: Contents, axes: Mapping[str, str]) -> PilotCapture:
    arrays = dict(contents.arrays)
    axes = with_grid_order(arrays, axes)
    layout = _layout(arrays, axes)
    if isinstance(layout, OFDMGrid) and not axes.keys() & {"received", "mask"}:
        warn_if_transposed(layout)
    arrays = _arranged({k: v for k, v in arrays.items() if SLOT_AXES[k]}, axes, layout)
    received = arrays["received"].reshape(*arrays["received"].shape[:2], -1)
    _, antennas, times = received.shape
    arrays["signatures"] = np.broadcast_to(0, (1, antennas, layout.users, times))
    return PilotCapture(layout, in_memory(received), arrays, contents.settings, contents.unused)


def slot_arrays(seen: Observation, pilots: Pilots) -> dict[str, np.ndarray | float]:
    """What a capture holds of an observation with these `pilots` and no channel."""
    layout = pilots.layout
    assert isinstance(layout, OFDMGrid | Preamble)
    arrays: dict[str, np.ndarray | float] = {
        "pilots": layout.pilots.numpy(),
        "noise_var": seen.known_noise().numpy(),
    }
    if isinstance(layout, Preamble):
        received = torch.cat([pilots.received, seen.received], -1)
        return arrays | {"received": received.numpy(), "paths": layout.taps}
    return arrays | {
        "received": layout.spread(seen.received, pilots.received).numpy(),
        "mask": layout.mask.numpy(),
        "subcarrier_spacing": layout.subcarrier_spacing,
        "symbol_duration": layout.symbol_duration,
    }
