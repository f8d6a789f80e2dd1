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
from ..coding.code import coded_length
from ..coding.plain import code_of
from ..io.capture import Capture, read_capture
from ..io.decoded import check_destination, destination
from ..io.framing import cut_frames
from ..io.slot import Slots
from ..io.variables import ALL_NAMES
from ..receiver.turbo import TurboReceiver
from ..settings.checkpoints import trained_receiver
from ..settings.construct import build_decoder
from ..settings.experiment_file import OnePoint, read_one_point
from ..settings.parse import named
from ..settings.schema import Settings
from ..settings.trust import refuse_code
from ..support.messages import count_within, one_of
from ..support.registry import ESTIMATES
from .capture_run import CaptureRun
from .devices import checked_device, using_threads

Name = str | os.PathLike[str]


def _told_arrays(capture: Capture, point: OnePoint) -> dict[str, Any]:
    """What the settings add to the capture, with all axes."""
    settings = point.settings
    more = dict[str, Any]()
    if capture.channel_name is None:
        if settings.taps is not None:
            more["taps"] = np.array(settings.taps).reshape(1, 1, 1, -1)
        elif settings.signatures is not None:
            more["signatures"] = np.array(settings.signatures)[None, ..., None]
        elif (chips := capture.samples.shape[1]) == 1:
            more["signatures"] = np.ones((1, 1, 1, 1))
        else:
            raise ValueError(
                f"the samples have {chips} antennas and no channel; pass --signatures, or "
                "--names signatures=NAME"
            )
    for name in ("amplitude_error", "channel_error"):
        if name in point.given:
            more[name] = np.array([getattr(settings, name)])
        elif (
            name not in capture.arrays
            and name[:-6] in settings.estimate.split("+")[-1]
            and settings.estimate in ESTIMATES
        ):
            flag = "--" + name.replace("_", "-")
            raise ValueError(f"estimating the {name[:-6]} needs {flag}, or {name} in the capture")
    if not isinstance(settings.interleaver, str):
        more["interleaver"] = np.array([settings.interleaver])
    return more


def _adapted(capture: Capture, point: OnePoint, *, has_channel: bool) -> Settings:
    """The settings, with what the capture says of them."""
    settings = point.settings
    arrays = capture.arrays
    if settings.estimate == "none" and not has_channel and "estimate" not in point.given:
        settings = replace(settings, estimate="gain")
    with_noise = f"noise+{settings.estimate}".removesuffix("+none")
    if not arrays.keys() & {"noise_var", "noise_cov"} and with_noise in ESTIMATES:
        settings = replace(settings, estimate=with_noise)
    if "bits" in arrays and "info_bits" not in point.given:
        settings = replace(settings, info_bits=arrays["bits"].shape[-1] // settings.codewords)
    if "dtype" not in point.given and capture.samples.is_double:
        settings = replace(settings, dtype="float64")
    return settings


def _slot_settings(slots: Slots) -> dict[str, Any]:
    """What a file with pilots says of the link, from which a prior and a code's length follow."""
    layout = slots.layout
    given = dict(slots.settings)
    if "bits" in slots.arrays and "info_bits" not in given:
        given["info_bits"] = slots.arrays["bits"].shape[-1] // (given.get("codewords") or 1)
    if not isinstance(layout, OFDMGrid):
        return given | {"pilots": layout.length}
    rows = tuple(layout.mask.all(1).nonzero().flatten().tolist()) or (0,)
    sizes = {
        "ofdm_symbols": layout.symbols,
        "subcarriers": layout.subcarriers,
        "users": layout.users,
    }
    given |= sizes | {"subcarrier_spacing": layout.subcarrier_spacing, "pilot_symbols": rows}
    return given | {"channel": "tdl", "channel_set": None, "held_out": None}


def _codeword_length(capture: Capture, point: OnePoint, decoder: Any, info_bits: int) -> int | None:
    """If the settings, the capture or the code itself fix it."""
    code = code_of(decoder)
    info_bits = getattr(code, "info_bits", info_bits * point.settings.codewords)
    is_known = "info_bits" in point.given | capture.settings or hasattr(code, "info_bits")
    return coded_length(code, info_bits) if is_known or "bits" in capture.arrays else None


def _frame_size(
    capture: Capture, point: OnePoint, more: Mapping[str, Any], *, tail: bool
) -> int | None:
    """The samples of one codeword, if its length is known before the frames are cut."""
    decoder = build_decoder(point.settings, point.own.link_decoder(point.settings))
    length = _codeword_length(capture._replace(arrays={}), point, decoder, point.settings.info_bits)
    if length is None and not isinstance(point.settings.interleaver, str):
        length = len(point.settings.interleaver[0])
    if length is None or capture.samples.shape[0] > 1:
        return None
    extra = more["taps"].shape[-1] - 1 if "taps" in more and tail else 0
    return -(-length // point.settings.bits_a_symbol) + extra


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
    base = _slot_settings(read) if is_slot else read.settings
    point = read_one_point(experiment, settings, base=base, model=receiver)
    if receiver is None:
        refuse_code(read.settings, point.given, path)
    if not is_slot:
        more = _told_arrays(read, point)
        samples = read.samples
        if is_cut or not has_channel:
            size = frame_size or _frame_size(read, point, more, tail=tail)
            samples = cut_frames(samples, offset, length, size)
        read = read.arrange(samples, more)
    elif not isinstance(point.settings.interleaver, str):
        read.arrays["interleaver"] = np.array([point.settings.interleaver])
    if point.settings.interleaver == "none":
        read.arrays.pop("interleaver", None)
    chosen = _adapted(read, point, has_channel=has_channel)
    if is_slot and isinstance(read.layout, OFDMGrid) and not chosen.coded_bits:
        room = read.layout.data_symbols * chosen.bits_a_symbol * chosen.streams
        chosen = replace(chosen, coded_bits=room // chosen.codewords)
    if is_slot and chosen.prior == "fitted" and receiver is None and chosen.checkpoint is None:
        raise ValueError(
            "a fitted prior comes from a checkpoint; pass --checkpoint, or --prior generic"
        )
    own = trained_receiver(chosen) if receiver is None else copy.deepcopy(receiver)
    coded_bits = _codeword_length(read, point, own.layers[0].decoder, chosen.info_bits)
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
