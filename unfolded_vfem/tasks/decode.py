"""Decoding a capture or a recording, as `vfem decode` does it."""

import copy
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..io.capture import Capture, Source, read_capture
from ..io.decoded import check_destination, destination, is_packed
from ..io.framing import cut_frames
from ..io.pilot_capture import PilotCapture
from ..io.pusch import read_slots, settings_in
from ..io.radio import SEARCH, Sampling
from ..io.variables import ALL_NAMES
from ..nr.receiver import PUSCHReceiver
from ..receiver.turbo import TurboReceiver
from ..settings.checkpoints import trained_receiver
from ..settings.experiment_file import OnePoint, names_pusch, read_one_point
from ..settings.parse import Given, named
from ..settings.schema import PUSCH_SETTINGS, Settings
from ..settings.trust import refuse_code
from ..simulation.devices import checked_device, using_threads
from ..support.messages import count_within, one_of
from .capture_run import CaptureRun
from .capture_settings import (
    adapted_settings,
    codeword_length,
    pilot_settings,
    samples_a_frame,
    told_arrays,
)
from .pusch_run import PUSCHRun

Name = str | os.PathLike[str]
_MOST_SAMPLES = 1 << 62


class _Cut(NamedTuple):
    """Which of a recording's samples are decoded, and in frames of what size."""

    offset: int
    length: int | None
    frame_size: int | None


def _checked_cut(offset: int | str | None, length: int | None, frame_size: int | None) -> _Cut:
    for name, value in ("length", length), ("frame_size", frame_size):
        if value is not None:
            count_within(name, value, 1, _MOST_SAMPLES)
    return _Cut(count_within("offset", offset or 0, 0, _MOST_SAMPLES), length, frame_size)


def _by_variable(given: Mapping[str, str] | None) -> dict[str, str]:
    return {one_of("variable", name, ALL_NAMES): value for name, value in (given or {}).items()}


def _completed(
    read: Capture | PilotCapture, point: OnePoint, cut: _Cut, *, tail: bool
) -> Capture | PilotCapture:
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


def _receiver_of(
    settings: Settings, given: TurboReceiver | None, *, has_pilots: bool
) -> TurboReceiver:
    if given is not None:
        return copy.deepcopy(given)
    if has_pilots and settings.prior == "fitted" and settings.checkpoint is None:
        raise ValueError(
            "a fitted prior comes from a checkpoint; pass --checkpoint, or --prior generic"
        )
    return trained_receiver(settings)


def _read(
    source: Source, flags: Mapping[str, object], cut: _Cut, *, tail: bool
) -> Capture | PilotCapture:
    told = {"signatures", "taps"} & flags.keys()
    path = source.path
    read = read_capture(source, is_channel_told=bool(told), is_one_frame=any(cut))
    if isinstance(read, PilotCapture) and (any(cut) or source.iq or not tail):
        raise ValueError(f"{path} has pilots, so it takes none of the flags of a recording")
    if read.channel_name is not None and told:
        raise ValueError(f"{path} has its own channel, so leave out --{min(told)}")
    return read


def _capture_run(
    read: Capture | PilotCapture,
    point: OnePoint,
    receiver: TurboReceiver | None,
    cut: _Cut,
    device: str,
    *,
    tail: bool,
    align: bool,
) -> CaptureRun:
    has_channel = read.channel_name is not None
    read = _completed(read, point, cut, tail=tail)
    chosen = adapted_settings(read, point, has_channel=has_channel)
    own = _receiver_of(chosen, receiver, has_pilots=isinstance(read, PilotCapture))
    coded_bits = codeword_length(read, point, own.layers[0].decoder, chosen.info_bits)
    own.coded_bits = coded_bits or own.coded_bits
    return CaptureRun(read, own, dtype=chosen.dtype, device=device, tail=tail, align=align)


def _pusch_run(
    sources: Sequence[Source],
    point: OnePoint,
    receiver: TurboReceiver | None,
    sampling: Sampling,
    device: str,
) -> PUSCHRun:
    own = _receiver_of(point.settings, receiver, has_pilots=True)
    if not isinstance(own, PUSCHReceiver):
        raise TypeError(f"5G slots need a PUSCHReceiver, got a {type(own).__name__}")
    slots = read_slots(sources, own.users, sampling, len(point.settings.redundancy_versions))
    dtype = point.given.get("dtype") or ("float64" if slots.is_double else "float32")
    return PUSCHRun(slots, own, point.settings.redundancy_versions, dtype=dtype, device=device)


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
    offset: int | str = 0,
    length: int | None = None,
    frame_size: int | None = None,
    tail: bool = True,
    device: str = "cpu",
    threads: int | None = None,
    recording: str | None = None,
    align: bool = False,
    fft_size: int | None = None,
    carrier_frequency: float = 0.0,
    **settings: object,
) -> dict[str, Any]:
    """Decode a file of symbol-rate samples. The arguments are the flags of `vfem decode`.

    A file without a channel is one user of unknown gain and noise. Whatever contradicts the model
    is given as a warning. With `pusch`, the file holds 5G slots: grids, or with `fft_size` samples.

    Returns:
        `snr_db`, `estimated_ber`, a `description`, and by iteration `mean_free_energy`,
        `mean_noise_var` and, if the file has the bits, `ber`. Without `out` also the arrays that
        docs/file-formats.md lists, such as `bits` and their posterior `llr`, [J, B, K, k].
        Of 5G slots, the arrays that it lists for those.
    """
    path = Path(capture)
    target = None if out is None else Path(out)
    if target is not None:
        check_destination(target, overwrite=overwrite)
    source = Source(path, _by_variable(names), _by_variable(axes), format, iq, recording)
    device = checked_device(device)

    def read_point(base: Given) -> OnePoint:
        point = read_one_point(experiment, settings, base=base, model=receiver)
        if receiver is None:
            refuse_code(base, point.given, path)
        return point

    stored = settings_in(path)
    has_slots = isinstance(receiver, PUSCHReceiver) or any(map(stored.get, PUSCH_SETTINGS))
    run: CaptureRun | PUSCHRun
    if has_slots or names_pusch(experiment, settings):
        if frame_size or align or not tail:
            raise ValueError("5G slots take none of --frame-size, --align and --no-tail")
        point = read_point(stored)
        sampling = Sampling(fft_size, carrier_frequency, offset or 0, length)
        run = _pusch_run([source], point, receiver, sampling, device)
    elif fft_size or carrier_frequency or offset == SEARCH:
        raise ValueError(
            "--fft-size, --carrier-frequency and --offset search are for 5G slots, which need "
            "--pusch or --grants"
        )
    else:
        cut = _checked_cut(offset, length, frame_size)
        read = _read(source, named(settings), cut, tail=tail)
        told = pilot_settings(read) if isinstance(read, PilotCapture) else read.settings
        point = read_point(told)
        run = _capture_run(read, point, receiver, cut, device, tail=tail, align=align)
    with (
        using_threads(threads),
        destination(target, overwrite=overwrite, lsb_first=lsb_first) as results,
    ):
        run.decode_into(results, point.stop.batch)
    doubts = run.doubts()
    if isinstance(run, PUSCHRun) and target is not None and is_packed(target):
        doubts += run.doubts_about_bytes(target)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return {**results.arrays, **results.summary, "description": run.description()}
