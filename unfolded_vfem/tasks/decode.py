"""Decoding a capture or a recording, as `vfem decode` does it."""

import copy
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..channel.grid import OFDMGrid
from ..io.capture import read_capture
from ..io.decoded import check_destination, destination
from ..io.framing import cut_frames
from ..io.slot import Slots
from ..io.variables import ALL_NAMES
from ..receiver.turbo import TurboReceiver
from ..settings.checkpoints import trained_receiver
from ..settings.experiment_file import read_one_point
from ..settings.parse import named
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
    **settings: Any,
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
    for name, value in {"offset": offset, "length": length, "frame_size": frame_size}.items():
        count_within(name, 1 if value is None else value, name != "offset", 1 << 62)
    names = {one_of("variable", k, ALL_NAMES): v for k, v in (names or {}).items()}
    axes = {one_of("variable", k, ALL_NAMES): v for k, v in (axes or {}).items()}
    is_cut = bool(offset or length or frame_size)
    told = {"signatures", "taps"} & named(settings).keys()
    options: Any = {"sample_format": format, "iq": iq, "is_channel_told": bool(told)}
    read: Any = read_capture(path, names, axes, is_one_frame=is_cut, **options)
    has_channel = read.channel_name is not None
    is_slot = isinstance(read, Slots)
    if is_slot and (is_cut or iq or not tail):
        raise ValueError(f"{path} has pilots, so it takes none of the flags of a recording")
    if has_channel and told:
        raise ValueError(f"{path} has its own channel, so leave out --{min(told)}")
    base = slot_settings(read) if is_slot else read.settings
    point = read_one_point(experiment, settings, base=base, model=receiver)
    if receiver is None:
        refuse_code(read.settings, point.given, path)
    if not is_slot:
        more = told_arrays(read, point)
        samples = read.samples
        if is_cut or not has_channel:
            size = frame_size or samples_a_frame(read, point, more, tail=tail)
            samples = cut_frames(samples, offset, length, size)
        read = read.arrange(samples, more)
    elif not isinstance(point.settings.interleaver, str):
        read.arrays["interleaver"] = np.array([point.settings.interleaver])
    if point.settings.interleaver == "none":
        read.arrays.pop("interleaver", None)
    chosen = adapted_settings(read, point, has_channel=has_channel)
    if is_slot and isinstance(read.layout, OFDMGrid) and not chosen.coded_bits:
        room = read.layout.data_symbols * chosen.bits_a_symbol * chosen.streams
        chosen = replace(chosen, coded_bits=room // chosen.codewords)
    if is_slot and chosen.prior == "fitted" and receiver is None and chosen.checkpoint is None:
        raise ValueError(
            "a fitted prior comes from a checkpoint; pass --checkpoint, or --prior generic"
        )
    own = trained_receiver(chosen) if receiver is None else copy.deepcopy(receiver)
    coded_bits = codeword_length(read, point, own.layers[0].decoder, chosen.info_bits)
    own.coded_bits = coded_bits or own.coded_bits
    run = CaptureRun(read, own, dtype=chosen.dtype, device=checked_device(device), tail=tail)
    with (
        using_threads(threads),
        destination(target, overwrite=overwrite, lsb_first=lsb_first) as results,
    ):
        run.decode_into(results, point.stop.batch)
    for doubt in run.doubts():
        warnings.warn(doubt, stacklevel=2)
    return results.arrays | {"description": run.description()}
