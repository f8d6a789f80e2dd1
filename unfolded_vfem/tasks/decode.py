"""Decoding a capture or a recording, as `vfem decode` does it."""

import copy
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..io.capture import Capture, read_capture
from ..io.decoded import check_destination, destination
from ..io.framing import cut_frames
from ..io.slot import Slots
from ..io.variables import ALL_NAMES
from ..receiver.turbo import TurboReceiver
from ..settings.checkpoints import trained_receiver
from ..settings.experiment_file import OnePoint, read_one_point
from ..settings.parse import named
from ..settings.schema import Settings
from ..settings.trust import refuse_code
from ..support.messages import count_within, one_of
from .capture_run import CaptureRun
from .capture_settings import (
    adapted_settings,
    codeword_length,
    samples_a_frame,
    slot_settings,
    told_arrays,
)
from .devices import checked_device, using_threads

Name = str | os.PathLike[str]
_MOST_SAMPLES = 1 << 62


class _Cut(NamedTuple):
    """Which of a recording's samples are decoded, and in frames of what size."""

    offset: int
    length: int | None
    frame_size: int | None


def _checked_cut(offset: int | None, length: int | None, frame_size: int | None) -> _Cut:
    for name, value in ("length", length), ("frame_size", frame_size):
        if value is not None:
            count_within(name, value, 1, _MOST_SAMPLES)
    return _Cut(count_within("offset", offset or 0, 0, _MOST_SAMPLES), length, frame_size)


def _by_variable(given: Mapping[str, str] | None) -> dict[str, str]:
    return {one_of("variable", name, ALL_NAMES): value for name, value in (given or {}).items()}


def _completed(read: Capture | Slots, point: OnePoint, cut: _Cut, *, tail: bool) -> Capture | Slots:
    """Cut into frames, and with the channel and the interleaver that the settings give."""
    interleaver = point.settings.interleaver
    if isinstance(read, Capture):
        more = told_arrays(read, point)
        samples = read.samples
        if any(cut) or read.channel_name is None:
            size = cut.frame_size or samples_a_frame(read, point, more, tail=tail)
            samples = cut_frames(samples, cut.offset, cut.length, size)
        read = read.arrange(samples, more)
    elif not isinstance(interleaver, str):
        read.arrays["interleaver"] = np.array([interleaver])
    if interleaver == "none":
        read.arrays.pop("interleaver", None)
    return read


def _receiver_of(settings: Settings, read: Capture | Slots) -> TurboReceiver:
    if isinstance(read, Slots) and settings.prior == "fitted" and settings.checkpoint is None:
        raise ValueError(
            "a fitted prior comes from a checkpoint; pass --checkpoint, or --prior generic"
        )
    return trained_receiver(settings)


def decode_capture(
    capture: Name,
    *,
    out: Name | None = None,
    overwrite: bool = False,
    lsb_first: bool = False,
    receiver: TurboReceiver | None = None,
    experiment: Name | None = None,
    names: Mapping[str, str] | None = None,
    axes: Mapping[str, str] | None = None,
    format: str | None = None,
    iq: bool = False,
    offset: int = 0,
    length: int | None = None,
    frame_size: int | None = None,
    tail: bool = True,
    device: str = "cpu",
    threads: int | None = None,
    recording: str | None = None,
    align: bool = False,
    **settings: object,
) -> dict[str, Any]:
    """Decode a file of symbol-rate samples. The arguments are the flags of `vfem decode`.

    A file without a channel is one user of unknown gain and noise. Whatever contradicts the model
    is given as a warning.

    Returns:
        `snr_db`, `estimated_ber`, a `description`, and by iteration `mean_free_energy`,
        `mean_noise_var` and, if the file has the bits, `ber`. Without `out` also the arrays that
        docs/file-formats.md lists, such as `bits` and their posterior `llr`, [J, B, K, k].
    """
    path = Path(capture)
    target = None if out is None else Path(out)
    if target is not None:
        check_destination(target, overwrite=overwrite)
    cut = _checked_cut(offset, length, frame_size)
    told = {"signatures", "taps"} & named(settings).keys()
    read = read_capture(
        path,
        _by_variable(names),
        _by_variable(axes),
        sample_format=format,
        iq=iq,
        recording=recording,
        is_channel_told=bool(told),
        is_one_frame=any(cut),
    )
    has_channel = read.channel_name is not None
    if isinstance(read, Slots) and (any(cut) or iq or not tail):
        raise ValueError(f"{path} has pilots, so it takes none of the flags of a recording")
    if has_channel and told:
        raise ValueError(f"{path} has its own channel, so leave out --{min(told)}")
    base = slot_settings(read) if isinstance(read, Slots) else read.settings
    point = read_one_point(experiment, settings, base=base, model=receiver)
    if receiver is None:
        refuse_code(read.settings, point.given, path)
    read = _completed(read, point, cut, tail=tail)
    chosen = adapted_settings(read, point, has_channel=has_channel)
    own = _receiver_of(chosen, read) if receiver is None else copy.deepcopy(receiver)
    coded_bits = codeword_length(read, point, own.layers[0].decoder, chosen.info_bits)
    own.coded_bits = coded_bits or own.coded_bits
    run = CaptureRun(
        read, own, dtype=chosen.dtype, device=checked_device(device), tail=tail, align=align
    )
    with (
        using_threads(threads),
        destination(target, overwrite=overwrite, lsb_first=lsb_first) as results,
    ):
        run.decode_into(results, point.stop.batch)
    for doubt in run.doubts():
        warnings.warn(doubt, stacklevel=2)
    return {**results.arrays, **results.summary, "description": run.description()}
