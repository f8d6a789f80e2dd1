"""Decodes grant by grant: those of a table, or of users who send in every slot."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ..formats.parquet import is_parquet
from ..io.grants.fapi import read_fapi
from ..io.grants.finder import Finder, InGrids, InRows, InSamples
from ..io.grants.fronthaul import Fronthaul
from ..io.grants.log import GrantLog, LoggedSlot
from ..io.grants.table import read_table
from ..io.pusch import open_capture, read_slots
from ..io.radio import Radio
from ..io.slot_source import SlotSource
from ..nr.grant import Grant
from ..nr.pusch import PUSCH
from ..nr.receiver import PUSCHReceiver
from ..settings.checkpoints import read_checkpoint
from ..settings.experiment_file import OnePoint
from ..settings.parse import Given, named, parse
from ..settings.schema import Settings
from ..settings.slots import checked_names
from ..support.registry import PASSES_WITH_AMPLIFIERS
from .decode_job import DecodeJob, slot_dtype
from .grant_amplifiers import EntryOf, KnownAmplifiers, LearnedAmplifiers, by_rnti
from .grant_run import GrantRun, Outputs
from .grant_slot import GrantDecoder

# Its modulation is the largest, so that a user's own detector is built for all grants.
_STAND_IN = {"prbs": 1, "mcs": 27, "mcs_table": 2}
_OF_LAYERS = ("iterations", "stack", "checkpoint")
_OF_A_ROW = ("pusch_users", "users", "redundancy_versions")


class OpenLog(NamedTuple):
    log: GrantLog
    finder: Finder
    settings: Settings  # of a receiver for any of its users
    dtype: str


@contextmanager
def open_log(
    job: DecodeJob, stored: Given, table: Path, *, payloads: bool = False
) -> Iterator[OpenLog]:
    """The setting `pusch` has the fields that all grants share. `stored` is the capture's."""
    flags = named(job.flags)
    for name in flags.keys() & _OF_A_ROW:
        raise ValueError(f"the rows of --grants say who sends what; leave out `{name}`")
    told = parse({"pusch": flags.pop("pusch", None) or ()})["pusch"]
    point = job._replace(flags=flags).point({"pusch": tuple(_STAND_IN.items())})
    common = checked_names(dict(stored.get("pusch", ()) + point.given.get("pusch", ()) + told))
    read = read_fapi if is_parquet(table) else read_table
    with closing(GrantLog(read(table, common, payloads=payloads))) as log:
        if not log.grants:
            raise ValueError(f"{table} has no grants")
        finder = _finder(job, log, common.get("slot"))
        dtype = slot_dtype(point, is_double=finder.is_double)
        yield OpenLog(log, finder, _for_any_user(_with_passes(job, point), log), dtype)


def decode_table(job: DecodeJob, stored: Given, table: Path, outputs: Outputs) -> GrantRun:
    with open_log(job, stored, table) as (log, finder, settings, dtype):
        receiver = job.slot_receiver(settings)
        amplifiers = _amplifiers(job, receiver, by_rnti(receiver))
        run = GrantRun(GrantDecoder(amplifiers, finder, dtype=dtype, device=job.device), outputs)
        run.decode(log, log.slots, log.grants)
    return run


def decode_series(job: DecodeJob, stored: Given, outputs: Outputs) -> GrantRun:
    point = job.point(stored)
    receiver = job.slot_receiver(_with_passes(job, point))
    versions = point.settings.redundancy_versions
    source = read_slots(job.sources, receiver.users, job.sampling, len(versions))
    dtype = slot_dtype(point, is_double=source.is_double)
    amplifiers = _amplifiers(job, receiver, lambda grant: grant.process)
    decoder = GrantDecoder(amplifiers, InRows(source), dtype=dtype, device=job.device)
    run = GrantRun(decoder, outputs)
    slots = _repeated_grants(source, receiver.users, versions)
    run.decode(slots, source.count, source.count * len(receiver.users))
    return run


def _amplifiers(job: DecodeJob, receiver: PUSCHReceiver, entry_of: EntryOf) -> KnownAmplifiers:
    return (LearnedAmplifiers if job.learns_amplifiers else KnownAmplifiers)(receiver, entry_of)


def _with_passes(job: DecodeJob, point: OnePoint) -> Settings:
    """As many as any receiver with amplifiers has, unless the caller has chosen the layers."""
    if job.learns_amplifiers and not any(map(point.given.get, _OF_LAYERS)):
        return replace(point.settings, iterations=PASSES_WITH_AMPLIFIERS)
    return point.settings


def _finder(job: DecodeJob, log: GrantLog, first_number: int | None) -> Finder:
    """`first_number` is that of the capture's first slot, if the caller says it."""
    path = job.sources[0].path
    if is_parquet(path):
        if any(job.sampling) or len(job.sources) > 1:
            raise ValueError(f"{path} holds grids, so it takes no flags of a recording")
        return Fronthaul(path)
    capture = open_capture(job.sources, job.sampling)
    if isinstance(capture, Radio):
        return InSamples(capture, log, first_number)
    capture.warn_of_axes(next(iter(log)).outlines())
    return InGrids(capture, log, first_number)


def _for_any_user(settings: Settings, log: GrantLog) -> Settings:
    """With the users that a checkpoint was trained on, or else one of the log's numerology."""
    trained = None if settings.checkpoint is None else read_checkpoint(settings.checkpoint).settings
    if trained is not None and trained.is_pusch:
        users = trained.pusch_users
        return replace(settings, pusch=trained.pusch, pusch_users=users, users=trained.users)
    fields = next(iter(log)).stand_in(0).changed() | _STAND_IN
    return replace(settings, pusch=tuple(sorted(fields.items())), pusch_users=(), users=1)


def _repeated_grants(
    source: SlotSource, users: Sequence[PUSCH], versions: Sequence[int]
) -> Iterator[LoggedSlot]:
    """Each user has a process of its own, and sends its block with each of the `versions`."""
    for index in range(source.count):
        frame, number = source.time_of(index)
        transmission = index % len(versions)
        grants = [
            Grant(
                row=index,
                frame=frame,
                slot=user.slot if number is None else number,
                rnti=user.rnti,
                fields=user.changed(),
                cell=user.cell_id,
                process=process,
                rv=versions[transmission],
                is_new=transmission == 0,
            )
            for process, user in enumerate(users)
        ]
        yield LoggedSlot(frame, grants)
