"""Decoding a capture or a recording, as `vfem decode` does it."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..formats.parquet import is_parquet
from ..io.capture import Capture, Source, read_capture
from ..io.decoded import checked_destination, destination, is_packed
from ..io.framing import cut_frames
from ..io.pilot_capture import PilotCapture
from ..io.pusch import read_slots, settings_in
from ..io.radio import SEARCH
from ..nr.receiver import PUSCHReceiver
from ..receiver.turbo import TurboReceiver
from ..settings.experiment_file import OnePoint, names_pusch
from ..settings.parse import Given, named
from ..settings.schema import PUSCH_SETTINGS
from ..simulation.devices import checked_device, using_threads
from ..support.limits import MAX_SAMPLES
from ..support.messages import count_within
from .capture_run import CaptureRun
from .capture_settings import (
    adapted_settings,
    codeword_length,
    pilot_settings,
    samples_a_frame,
    told_arrays,
)
from .decode_grants import decode_series, decode_table
from .decode_job import DecodeJob, Name, Reading, paths_of, slot_dtype
from .grant_run import SUFFIXES, checked_outputs
from .pusch_run import PUSCHRun


class _Cut(NamedTuple):
    """Which of a recording's samples are decoded, and in frames of what size."""

    offset: int
    length: int | None
    frame_size: int | None


def _checked_cut(offset: int | str | None, length: int | None, frame_size: int | None) -> _Cut:
    for name, value in ("length", length), ("frame_size", frame_size):
        if value is not None:
            count_within(name, value, 1, MAX_SAMPLES)
    return _Cut(count_within("offset", offset or 0, 0, MAX_SAMPLES), length, frame_size)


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
    job: DecodeJob, frame_size: int | None, *, tail: bool, align: bool
) -> tuple[CaptureRun, OnePoint]:
    source, *others = job.sources
    fft_size, carrier_frequency, offset, length = job.sampling
    if fft_size or carrier_frequency or offset == SEARCH or others or is_parquet(source.path):
        raise ValueError(
            "--fft-size, --carrier-frequency, --offset search, Parquet and several files are for "
            "5G slots, which need --pusch or --grants"
        )
    cut = _checked_cut(offset, length, frame_size)
    read = _read(source, named(job.flags), cut, tail=tail)
    point = job.point(pilot_settings(read) if isinstance(read, PilotCapture) else read.settings)
    has_channel = read.channel_name is not None
    read = _completed(read, point, cut, tail=tail)
    chosen = adapted_settings(read, point, has_channel=has_channel)
    own = job.own_receiver(chosen, has_pilots=isinstance(read, PilotCapture))
    coded_bits = codeword_length(read, point, own.layers[0].decoder, chosen.info_bits)
    own.coded_bits = coded_bits or own.coded_bits
    run = CaptureRun(read, own, dtype=chosen.dtype, device=job.device, tail=tail, align=align)
    return run, point


def _pusch_run(job: DecodeJob, stored: Given) -> tuple[PUSCHRun, OnePoint]:
    point = job.point(stored)
    own = job.slot_receiver(point.settings)
    versions = point.settings.redundancy_versions
    slots = read_slots(job.sources, own.users, job.sampling, len(versions))
    dtype = slot_dtype(point, is_double=slots.is_double)
    return PUSCHRun(slots, own, versions, dtype=dtype, device=job.device), point


def _warn(doubts: Sequence[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)


def decode_capture(
    capture: Name | Sequence[Name],
    *,
    out: Name | Sequence[Name] | None = None,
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
    grants: Name | None = None,
    picture: tuple[int, int] | None = None,
    progress: bool = True,
    learn_amplifiers: bool = False,
    **settings: object,
) -> dict[str, Any]:
    """Decode a file of symbol-rate samples. The arguments are the flags of `vfem decode`.

    A file without a channel is one user of unknown gain and noise. Whatever contradicts the model
    is given as a warning. With `pusch` or `grants`, the file holds 5G slots: grids, or with
    `fft_size` samples. Several files are then the pieces of one recording.

    Returns:
        `snr_db`, `estimated_ber`, a `description`, and by iteration `mean_free_energy`,
        `mean_noise_var` and, if the file has the bits, `ber`. Without `out` also the arrays that
        the file formats list, such as `bits` and their posterior `llr`, [J, B, K, k].
        Of 5G slots, the arrays that they list for those. With `grants`, the counts `ok`, `failed`
        and `silent`, and without `out` the `blocks`: a dict for each row of blocks.csv. With
        `learn_amplifiers` also `amplifiers`: a dict with each one's `cell`, `rnti` and `amplifier`.

    Examples:
        >>> import unfolded_vfem as vfem
        >>> arrays = vfem.simulate_capture(frames=3, ebn0_db=9, out="clean.npz")
        >>> float(vfem.decode_capture("clean.npz", detector="ep")["ber"][-1])
        0.0
    """
    reading = Reading(
        names, axes, format, iq, recording, fft_size, carrier_frequency, offset, length
    )
    sources = reading.sources(capture)
    targets = paths_of(out)
    device = checked_device(device)
    job = DecodeJob(
        sources, reading.sampling(), experiment, settings, receiver, device, learn_amplifiers
    )
    stored = settings_in(sources[0].path)
    is_stored = isinstance(receiver, PUSCHReceiver) or any(map(stored.get, PUSCH_SETTINGS))
    has_slots = grants is not None or is_stored or names_pusch(experiment, settings)
    if has_slots and (frame_size or align or not tail):
        raise ValueError("5G slots take none of --frame-size, --align and --no-tail")

    wants_blocks = picture is not None or any(x.suffix.lower() in SUFFIXES for x in targets)
    if grants is not None or (has_slots and wants_blocks):
        outputs = checked_outputs(targets, overwrite=overwrite, picture=picture, progress=progress)
        with using_threads(threads):
            if grants is None:
                by_grant = decode_series(job, stored, outputs)
            else:
                by_grant = decode_table(job, stored, Path(grants), outputs)
        _warn(by_grant.doubts())
        return by_grant.summary()

    if learn_amplifiers:
        raise ValueError("--learn-amplifiers needs --grants, or 5G slots and --out blocks.csv")
    target = checked_destination(targets, overwrite=overwrite)
    run, point = (
        _pusch_run(job, stored)
        if has_slots
        else _capture_run(job, frame_size, tail=tail, align=align)
    )
    with (
        using_threads(threads),
        destination(target, overwrite=overwrite, lsb_first=lsb_first) as results,
    ):
        run.decode_into(results, point.stop.batch)
    _warn(run.doubts())
    if isinstance(run, PUSCHRun) and target is not None and is_packed(target):
        _warn(run.doubts_about_bytes(target))
    return {**results.arrays, **results.summary, "description": run.description()}
