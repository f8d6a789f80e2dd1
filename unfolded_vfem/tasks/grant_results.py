"""Receives grants whose grids have been read. It keeps nothing, so any process can do it."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from ..channel.records import map_tensors
from ..io.slot_source import Batch
from ..nr.allocations import on_carrier
from ..nr.blocks import Block
from ..nr.grant import Grant
from ..nr.harq import SoftBuffer
from ..nr.output import PUSCHOutput
from ..nr.processes import Attempt, Plan
from ..nr.pusch import PUSCH
from ..nr.receiver import PUSCHReceiver
from ..nr.stale import StaleBuffer
from ..nr.whole_slot import Call

_NOT_DECODED = "its DMRS is there, but the CRC fails"
_NO_DMRS = "its DMRS is not there"


class Result(NamedTuple):
    """Of one grant. All but the `block` are None if it could not be received."""

    block: Block
    attempt: Attempt | None = None
    buffer: SoftBuffer | None = None
    batch: Batch | None = None  # of its one slot, once a `GrantDecoder` has added it
    symbols: Tensor | None = None  # equalised, if details were asked for


class Planned(NamedTuple):
    grant: Grant
    plan: Plan
    place: int  # among the users that its grid was read for
    amplifier: nn.Module | None


class Share(NamedTuple):
    """Some grants of one grid."""

    batch: Batch
    carrier_prbs: int  # that all its users span
    grants: Sequence[Planned]

    def call(self, attempts: Sequence[Attempt], *, details: bool) -> tuple[tuple[PUSCH, ...], Call]:
        users = tuple(on_carrier(attempt.user, self.carrier_prbs) for attempt in attempts)
        versions = [each.grant.rv for each in self.grants]
        buffers = [attempt.buffer for attempt in attempts]
        stages = [each.amplifier for each in self.grants]
        received, noise_var, *_ = self.batch
        return users, Call(received, noise_var, None, versions, buffers, stages, details)


def results_of(
    receiver: PUSCHReceiver, shares: Sequence[Share], *, details: bool = False
) -> list[list[Result]]:
    """For each grant of each share. One that cannot be received does not stop the others."""
    attempts = [[each.plan.first for each in share.grants] for share in shares]
    try:
        first = _received(receiver, shares, attempts, details=details)
    except ValueError as error:
        if len(shares) > 1:
            return [results_of(receiver, [share], details=details)[0] for share in shares]
        (share,) = shares
        if len(share.grants) == 1:
            return [[refused(share.grants[0].grant, error)]]
        alone = [share._replace(grants=[each]) for each in share.grants]
        return [[result for (result,) in results_of(receiver, alone, details=details)]]
    pairs = zip(shares, first, strict=True)
    return [_with_second_attempts(receiver, *pair, details=details) for pair in pairs]


def _with_second_attempts(
    receiver: PUSCHReceiver, share: Share, first: list[Result], *, details: bool
) -> list[Result]:
    others = list(map(_second_attempt, share.grants, first))
    if not any(others):
        return first
    attempts = [other or each.plan.first for other, each in zip(others, share.grants, strict=True)]
    with warnings.catch_warnings(), suppress(StaleBuffer, ValueError):
        # A known block that the slot contradicts must not be given out as that slot's.
        warnings.simplefilter("error", StaleBuffer)
        (again,) = _received(receiver, [share], [attempts], details=details)
        return list(map(_better, first, again))
    return first


def _second_attempt(planned: Planned, first: Result) -> Attempt | None:
    grant = planned.grant
    if first.block.status == "failed":
        return planned.plan.second
    if first.block.status == "silent" and grant.other_waveform is not None:
        size = planned.plan.first.user.payload_bits
        with suppress(ValueError):  # the grant cannot have that waveform
            return Attempt(grant.user(**grant.other_waveform, fixed_payload=size))
    return None


def _received(
    receiver: PUSCHReceiver,
    shares: Sequence[Share],
    attempts: Sequence[Sequence[Attempt]],
    *,
    details: bool,
) -> list[list[Result]]:
    pairs = list(zip(shares, attempts, strict=True))
    outputs = receiver.receive_users([share.call(own, details=details) for share, own in pairs])
    return [
        [_result(share, output, number, attempt) for number, attempt in enumerate(own)]
        for (share, own), output in zip(pairs, outputs, strict=True)
    ]


def _result(share: Share, output: PUSCHOutput, user: int, attempt: Attempt) -> Result:
    planned = share.grants[user]
    block = _block_of(planned.grant, attempt.user)._replace(transmissions=attempt.transmissions)
    block = _as_received(block, share.batch, output, user, planned.place)
    buffer = output.harq[user]
    if block.status == "ok":  # its soft bits are of no more use
        buffer = buffer._replace(soft=buffer.soft[..., :0])
    symbols = None if output.details is None else output.details[user].symbols[0]
    own = map_tensors(Tensor.clone, buffer)  # or it would keep its whole batch alive
    return Result(block, attempt, own, symbols=symbols)


def _as_received(block: Block, batch: Batch, output: PUSCHOutput, user: int, place: int) -> Block:
    report = output.report
    block = block._replace(sinr_db=report.sinr_db[0, user].item())
    if batch.silent_users(output)[0, user]:
        return block._replace(status="silent", transmissions=None, reason=_NO_DMRS)
    lock = batch.locks[place] if batch.locks else None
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


def refused(grant: Grant, error: ValueError) -> Result:
    return Result(_block_of(grant)._replace(reason=str(error)))


def _better(first: Result, second: Result) -> Result:
    has_gained = second.block.status == "ok" and first.block.status != "ok"
    return second if has_gained else first
