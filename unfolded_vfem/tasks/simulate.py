"""Simulated frames: as tensors, or as a capture."""

import os
from pathlib import Path
from typing import Any

from torch import nn

from ..formats.arrays import write_arrays
from ..io.capture import capture_arrays
from ..io.pilot_capture import slot_arrays
from ..io.pusch import pusch_arrays
from ..link.link import Link
from ..settings.build_link import link_of
from ..settings.experiment_file import OnePoint, read_one_point
from ..settings.slots import slot_in
from ..support.limits import MAX_ELEMENTS

Source = str | os.PathLike[str] | nn.Module | None


def _point(source: Source, settings: dict[str, object]) -> OnePoint:
    if isinstance(source, nn.Module):
        return read_one_point(None, settings, model=source)
    return read_one_point(source, settings)


def build_link(source: Source = None, **settings: object) -> Link:
    """A link, whose `draw(frames)` gives `observation`, `interleaver` and `bits`.

    Args:
        source: a receiver, whose code, modulation and interleaver the link then uses; or an
            experiment's name or file, for its first point.
        settings: the keys of an experiment file, such as `channel="rayleigh", users=2`.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> vfem.build_link(users=2, info_bits=16).draw(3).bits.shape
        torch.Size([3, 2, 16])
    """
    point = _point(source, settings)
    return link_of(point.settings, point.own)


def simulate_capture(
    source: Source = None,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **settings: object,
) -> dict[str, Any]:
    """The arrays of a capture of simulated `frames` (100 by default), as `vfem simulate` writes.

    `source` and `settings` are those of `build_link`. `out` names a .npz or .mat file to write.

    Examples:
        >>> import unfolded_vfem as vfem
        >>> vfem.simulate_capture(frames=3, out="capture.npz")["received"].shape
        (3, 4, 264)
    """
    point = _point(source, settings)
    link = link_of(point.settings, point.own)
    count = point.stop.frames or 100
    if count * link.frame_elements * len(point.settings.redundancy_versions) > MAX_ELEMENTS:
        raise ValueError(f"{count} frames exceed the limit of {MAX_ELEMENTS} elements in an array")
    if point.settings.known_channel:
        raise ValueError("a capture with pilots is written without its channel; drop known_channel")
    frames = link.frames_at(0, count)
    if point.settings.is_pusch:
        versions = point.settings.redundancy_versions
        later = [link.retransmission(frames, 0, index) for index in range(1, len(versions))]
        transmissions = [frames.observation, *later]
        arrays = pusch_arrays(slot_in(point.settings), transmissions, frames.bits, versions)
    else:
        arrays = capture_arrays(frames, point.settings)
        if frames.observation.pilots is not None:
            arrays |= slot_arrays(frames.observation, frames.observation.pilots)
    if out is not None:
        write_arrays(Path(out), arrays, overwrite)
    return arrays
