"""The 5G slots of a capture or of a log of grants, as batches to train on."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, distributed

from ..io.grants.log import LoggedSlot
from ..io.pusch import read_slots, settings_in
from ..io.slot_source import SlotSource, sent_bits
from ..nr.receiver import PUSCHReceiver
from ..nr.recorded import Recorded, selected, shuffled_batches
from ..nr.slot_batches import payloads_in
from ..settings.experiment_file import names_pusch
from ..settings.schema import PUSCH_SETTINGS, Settings
from .advice import each_warning_once
from .decode_grants import open_log
from .decode_job import DecodeJob, slot_dtype
from .grant_amplifiers import Heard, KnownAmplifiers, by_rnti
from .grant_slot import GrantDecoder, heard_in

_MOST_SAMPLES = 1 << 27  # that are held in memory
_READ_AT_ONCE = 256  # slots
_VALIDATION_SHARE = 8  # one slot in so many


class Recording(NamedTuple):
    settings: Settings  # of a receiver for its slots
    slots: list[Recorded]


def read_recording(job: DecodeJob, grants: Path | None) -> Recording:
    stored = settings_in(job.sources[0].path)
    if grants is not None:
        with open_log(job, stored, grants, payloads=True) as (log, finder, settings, dtype):
            receiver = job.slot_receiver(settings)
            known = KnownAmplifiers(receiver, by_rnti(receiver))
            decoder = GrantDecoder(known, finder, dtype=dtype, device=job.device)
            with torch.no_grad(), each_warning_once(blames_channel=False):
                slots = _up_to_the_limit(x for slot in log for x in _of_slot(decoder, slot))
        if not slots:
            raise ValueError(f"no grant of {grants} has a signal; `vfem decode` says why")
        return Recording(settings, slots)
    has_users = isinstance(job.receiver, PUSCHReceiver) or any(map(stored.get, PUSCH_SETTINGS))
    if not (has_users or names_pusch(None, job.flags)):
        raise ValueError(
            "a file to train on holds 5G slots, which need --pusch, --grants or a PUSCHReceiver. "
            "Other recordings go through a DataLoader"
        )
    point = job.point(stored)
    receiver = job.slot_receiver(point.settings)
    versions = point.settings.redundancy_versions
    source = read_slots(job.sources, receiver.users, job.sampling, len(versions))
    dtype = slot_dtype(point, is_double=source.is_double)
    slots = _up_to_the_limit(_of_series(source, receiver, versions, dtype))
    return Recording(point.settings, slots)


def _of_slot(decoder: GrantDecoder, slot: LoggedSlot) -> Iterator[Recorded]:
    """Decoding finds each grant's size, its waveform and its place in a recording."""
    for own in decoder.streams_of(slot).values():
        for heard in heard_in(own.grants, decoder.decode(own, details=False)):
            numbers = [decoder.amplifiers.entry_of(grant) for grant in heard.grants]
            yield replace(heard.recorded.numbered(numbers), bits=_logged_bits(heard))


def _logged_bits(heard: Heard) -> tuple[Tensor, ...] | None:
    """None unless the log has those of all the allocation's users."""
    bits = []
    for user, grant, decoded in zip(
        heard.recorded.users, heard.grants, heard.payloads, strict=True
    ):
        if grant.payload is None:
            return None
        if 8 * len(grant.payload) != user.payload_bits or decoded not in (b"", grant.payload):
            raise ValueError(
                f"the payload in row {grant.row} of the grants is not that of its slot, which "
                f"carries {user.payload_bits // 8} bytes. Has a spreadsheet taken it for a number?"
            )
        unpacked = np.unpackbits(np.frombuffer(grant.payload, np.uint8))
        bits.append(torch.from_numpy(unpacked).bool().unsqueeze(0))
    return tuple(bits)


def _of_series(
    source: SlotSource, receiver: PUSCHReceiver, versions: Sequence[int], dtype: str
) -> Iterator[Recorded]:
    """Each block's first transmission."""
    period = len(versions)
    bits = sent_bits(source, period, [user.payload_bits for user in receiver.users])
    blocks = source.count // period
    size = _READ_AT_ONCE if source.has_one_number else 1
    for first in range(0, blocks, size):
        stop = min(first + size, blocks)
        batch = source.read(slice(first * period, stop * period, period), dtype, "cpu")
        payloads = None
        if bits is not None:
            payloads = payloads_in(torch.tensor(bits[first:stop]), receiver.users, stop - first)
        yield from receiver.recorded(
            batch.received, batch.noise_var, rv=versions[0], slot=batch.slot, bits=payloads
        )


def _up_to_the_limit(slots: Iterable[Recorded]) -> list[Recorded]:
    kept = []
    samples = 0
    for each in slots:
        if samples > _MOST_SAMPLES:
            warnings.warn(
                f"training takes only the recording's first {samples} samples. For more, or for "
                "others, give a DataLoader",
                stacklevel=1,
            )
            break
        kept.append(each)
        samples += each.observation.received.numel()
    return kept


def with_validation(parts: Sequence[Recorded], most: int) -> tuple[list[Recorded], list[Recorded]]:
    """The slots to train on, and at most so many others, spread evenly over the recording."""
    counts = [part.slots for part in parts]
    period = max(_VALIDATION_SHARE, math.ceil(sum(counts) / most))
    is_held = (torch.arange(sum(counts)) % period == period - 1).split(counts)
    return selected(parts, [~flags for flags in is_held]), selected(parts, is_held)


class Batches:
    """Of about `size` slots. Each epoch, and each process of a run, has an order of its own."""

    def __init__(self, parts: Sequence[Recorded], size: int) -> None:
        self.parts = parts
        self.size = size

    def __len__(self) -> int:
        return max(1, sum(part.slots for part in self.parts) // self.size)

    def __iter__(self) -> Iterator[list[Recorded]]:
        rank = distributed.get_rank() if distributed.is_initialized() else 0
        random = torch.Generator().manual_seed(int(torch.randint(1 << 62, ())) + rank)
        return shuffled_batches(self.parts, len(self), random)
