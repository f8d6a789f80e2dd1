"""Decodes the grants that share one grid."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..io.grants.finder import Finder
from ..io.grants.log import LoggedSlot
from ..io.slot_source import Batch
from ..nr.blocks import Block
from ..nr.grant import Grant
from ..nr.harq import SoftBuffer
from ..nr.output import PUSCHOutput
from ..nr.processes import Attempt, Plan, Processes
from ..nr.pusch import PUSCH
from ..nr.recorded import recorded_in
from ..nr.stale import StaleBuffer
from ..nr.whole_slot import Call
from .grant_amplifiers import Heard, KnownAmplifiers, LearnedAmplifiers

_NOT_DECODED = "its DMRS is there, but the CRC fails"
_NO_DMRS = "its DMRS is not there"


class Result(NamedTuple):
    """Of one grant. All but the `block` are None if it could not be received."""

    block: Block
    attempt: Attempt | None = None
    buffer: SoftBuffer | None = None
    batch: Batch | None = None  # of its one slot
    symbols: Tensor | None = None  # equalised, if details were asked for


class _Task(NamedTuple):
    grant: Grant
    plan: Plan


class GrantDecoder:
    """It holds the HARQ buffers, so it must be given the slots in their order."""

    def __init__(
        self, amplifiers: KnownAmplifiers, finder: Finder, *, dtype: str, device: str
    ) -> None:
        self.receiver = amplifiers.receiver.eval().to(device)
        self.amplifiers = amplifiers
        self.finder = finder
        self.dtype = dtype
        self.device = device
        self.processes = Processes()

    def streams_of(self, slot: LoggedSlot) -> dict[int | None, LoggedSlot]:
        """Its grants, by the grid that they share."""
        streams: dict[int | None, list[Grant]] = {}
        for grant in slot.grants:
            streams.setdefault(self.finder.stream_of(grant), []).append(grant)
        return {stream: slot._replace(grants=own) for stream, own in streams.items()}

    def decode(self, slot: LoggedSlot, *, details: bool) -> list[Result]:
        """One for each grant of the `slot`, which are all of one stream."""
        results: dict[int, Result] = {}
        tasks = {}
        for index, grant in enumerate(slot.grants):
            try:
                tasks[index] = _Task(grant, self.processes.plan(self._on_the_carrier(grant)))
            except ValueError as error:
                results[index] = _refused(grant, error)
        found = self._apart_if_needed(slot, list(tasks.values()), details=details)
        for index, result in zip(tasks, found, strict=True):
            results[index] = result
            block, attempt, buffer, *_ = result
            if attempt is not None and buffer is not None and block.status != "silent":
                passed = block.status == "ok"
                self.processes.record(slot.grants[index], attempt, buffer, passed=passed)
        in_order = [results[index] for index in sorted(results)]
        if isinstance(self.amplifiers, LearnedAmplifiers):
            for heard in heard_in(slot.grants, in_order):
                self.amplifiers.hear(heard)
        return in_order

    def _on_the_carrier(self, grant: Grant) -> Grant:
        return grant._replace(fields={"carrier_prbs": self.finder.carrier_prbs, **grant.fields})

    def _apart_if_needed(
        self, slot: LoggedSlot, tasks: Sequence[_Task], *, details: bool
    ) -> list[Result]:
        """One grant that does not fit the capture or the others must not stop them."""
        try:
            return self._together(slot, tasks, details=details) if tasks else []
        except ValueError as error:
            if len(tasks) == 1:
                return [_refused(tasks[0].grant, error)]
        return [self._apart_if_needed(slot, [task], details=details)[0] for task in tasks]

    def _together(self, slot: LoggedSlot, tasks: Sequence[_Task], *, details: bool) -> list[Result]:
        grants = [task.grant for task in tasks]
        attempts = [task.plan.first for task in tasks]
        batch = self.finder.read(slot, [x.user for x in attempts], self.dtype, self.device)
        results = self._received(batch, grants, attempts, details=details)
        others = [self._second_attempt(task, x) for task, x in zip(tasks, results, strict=True)]
        if not any(others):
            return results
        attempts = [other or first for other, first in zip(others, attempts, strict=True)]
        with warnings.catch_warnings(), suppress(StaleBuffer, ValueError):
            # A known block that the slot contradicts must not be given out as that slot's.
            warnings.simplefilter("error", StaleBuffer)
            again = self._received(batch, grants, attempts, details=details)
            return [_better(*pair) for pair in zip(results, again, strict=True)]
        return results

    def _second_attempt(self, task: _Task, first: Result) -> Attempt | None:
        if first.block.status == "failed":
            return task.plan.second
        if first.block.status == "silent" and task.grant.other_waveform is not None:
            size = task.plan.first.user.payload_bits
            with suppress(ValueError):  # the grant cannot have that waveform
                grant = self._on_the_carrier(task.grant)
                return Attempt(grant.user(**task.grant.other_waveform, fixed_payload=size))
        return None

    def _received(
        self, batch: Batch, grants: Sequence[Grant], attempts: Sequence[Attempt], *, details: bool
    ) -> list[Result]:
        users = tuple(attempt.user for attempt in attempts)
        versions = [grant.rv for grant in grants]
        buffers = [attempt.buffer for attempt in attempts]
        stages = [self.amplifiers.of(grant) for grant in grants]
        call = Call(batch.received, batch.noise_var, None, versions, buffers, stages, details)
        (output,) = self.receiver.receive_users([(users, call)])
        results = []
        for index, (grant, attempt) in enumerate(zip(grants, attempts, strict=True)):
            block = _block_of(grant, attempt.user)._replace(transmissions=attempt.transmissions)
            block = _as_received(block, batch, output, index)
            symbols = None if output.details is None else output.details[index].symbols[0]
            results.append(Result(block, attempt, output.harq[index], batch, symbols))
        return results


def heard_in(grants: Sequence[Grant], results: Sequence[Result]) -> Iterator[Heard]:
    """The allocations in which something was sent, unless one of their users needed a buffer."""
    pairs = zip(grants, results, strict=True)
    sent = [
        _Sent(grant, attempt, batch, block.payload)
        for grant, (block, attempt, _, batch, _) in pairs
        if attempt is not None and batch is not None and block.status != "silent"
    ]
    for _, of_one_grid in groupby(sent, key=lambda each: id(each.batch)):
        yield from _allocations_in(list(of_one_grid))


class _Sent(NamedTuple):
    grant: Grant
    attempt: Attempt
    batch: Batch
    payload: bytes


def _allocations_in(sent: Sequence[_Sent]) -> Iterator[Heard]:
    users = [each.attempt.user for each in sent]
    versions = [each.grant.rv for each in sent]
    batch = sent[0].batch
    for recorded in recorded_in(
        users, Call(batch.received, batch.noise_var, None, versions, (), ())
    ):
        own = [sent[place] for place in recorded.numbers if place is not None]
        if all(each.attempt.buffer is None for each in own):
            yield Heard(recorded, [each.grant for each in own], [each.payload for each in own])


def _as_received(block: Block, batch: Batch, output: PUSCHOutput, user: int) -> Block:
    report = output.report
    block = block._replace(sinr_db=report.sinr_db[0, user].item())
    if batch.silent_users(output)[0, user]:
        return block._replace(status="silent", transmissions=None, reason=_NO_DMRS)
    lock = batch.locks[user] if batch.locks else None
    removed = 0.0 if lock is None else lock.carrier_offset
    block = block._replace(
        delay=report.delay[0, user].item(),
        carrier_offset=report.carrier_offset[0, user].item() + removed,
        first_sample=None if lock is None else lock.start,
    )
    if not output.crc_ok[0, user]:
        return block._replace(reason=_NOT_DECODED)
    payload = np.packbits(output.bits[user][0].numpy(force=True))
    return block._replace(status="ok", payload=payload.tobytes())


def _block_of(grant: Grant, user: PUSCH | None = None) -> Block:
    """One that has failed."""
    block = Block(
        grant.frame, grant.slot, grant.cell, grant.rnti, grant.process, grant.rv, "failed"
    )
    if user is None:
        return block
    prbs = user.allocated_prbs
    return block._replace(
        first_prb=prbs[0], prbs=len(prbs), mcs=user.mcs, payload_bits=user.payload_bits
    )


def _refused(grant: Grant, error: ValueError) -> Result:
    return Result(_block_of(grant)._replace(reason=str(error)))


def _better(first: Result, second: Result) -> Result:
    has_gained = second.block.status == "ok" and first.block.status != "ok"
    return second if has_gained else first
