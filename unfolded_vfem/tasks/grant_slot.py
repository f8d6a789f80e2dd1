"""Reads the grants that share one grid, and decodes them with their HARQ buffers."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

from ..channel.grid import PRB
from ..io.grants.finder import Finder
from ..io.grants.log import LoggedSlot
from ..io.slot_source import Batch
from ..nr.allocations import allocations_of, overlap
from ..nr.grant import Grant
from ..nr.processes import Attempt, Plan, Processes
from ..nr.recorded import recorded_in
from ..nr.whole_slot import Call
from .grant_amplifiers import Heard, KnownAmplifiers, LearnedAmplifiers
from .grant_results import Planned, Result, Share, refused, results_of


class Grid(NamedTuple):
    """One that has been read, for the grants with these `numbers` in their slot."""

    batch: Batch
    carrier_prbs: int
    numbers: Sequence[int]


class ReadSlot(NamedTuple):
    """The grants of one slot and stream. The mappings are by a grant's number among those."""

    grants: Sequence[Grant]
    foreseen: Mapping[int, Plan]  # without any buffers
    grids: Sequence[Grid]
    refusals: Mapping[int, Result]

    def free_of_history(self) -> set[int]:
        """The grants of new data that no retransmission overlaps, also through others."""
        users = {number: plan.first.user for number, plan in self.foreseen.items()}
        free = {number for number, plan in self.foreseen.items() if plan.is_new}
        bound = [users[number] for number in users.keys() - free]
        for other in bound:
            touched = {number for number in free if overlap(users[number], other)}
            free -= touched
            bound += [users[number] for number in touched]
        return free


class GrantDecoder:
    """It must be given the slots in their order, both to `read` and to `finish`."""

    def __init__(
        self, amplifiers: KnownAmplifiers, finder: Finder, *, dtype: str, device: str
    ) -> None:
        self.receiver = amplifiers.receiver.eval().to(device)
        self.amplifiers = amplifiers
        self.finder = finder
        self.dtype = dtype
        self.device = device
        self.processes = Processes()
        self._forecast = Processes()  # it learns of no result, so it may run ahead

    def streams_of(self, slot: LoggedSlot) -> dict[int | None, LoggedSlot]:
        """Its grants, by the grid that they share."""
        streams: dict[int | None, list[Grant]] = {}
        for grant in slot.grants:
            streams.setdefault(self.finder.stream_of(grant), []).append(grant)
        return {stream: slot._replace(grants=own) for stream, own in streams.items()}

    def decode(self, slot: LoggedSlot, *, details: bool) -> list[Result]:
        """One for each grant of the `slot`, which are all of one stream."""
        return self.finish(self.read(slot), {}, details=details)

    def read(self, slot: LoggedSlot) -> ReadSlot:
        width = {"carrier_prbs": self.finder.carrier_prbs}
        grants = [grant._replace(fields={**width, **grant.fields}) for grant in slot.grants]
        foreseen = {}
        refusals = {}
        for number, grant in enumerate(grants):
            try:
                foreseen[number] = self._forecast.plan(grant)
            except ValueError as error:
                refusals[number] = refused(grant, error)
        grids = []
        waiting = [list(foreseen)] if foreseen else []
        for numbers in waiting:
            try:
                grids.append(self._grid(slot, foreseen, numbers))
            except ValueError as error:
                if len(numbers) > 1:  # one that does not fit must not stop the others
                    waiting += [[number] for number in numbers]
                else:
                    refusals[numbers[0]] = refused(grants[numbers[0]], error)
        return ReadSlot(grants, foreseen, grids, refusals)

    def _grid(self, slot: LoggedSlot, plans: Mapping[int, Plan], numbers: Sequence[int]) -> Grid:
        users = tuple(plans[number].first.user for number in numbers)
        allocations_of(users)  # refuses users who do not fit together
        batch = self.finder.read(slot, users, self.dtype, self.device)
        return Grid(batch, max(user.subcarriers for user in users) // PRB, numbers)

    def shares(self, slot: ReadSlot, plans: Mapping[int, Plan]) -> dict[tuple[int, ...], Share]:
        """Of the grants that have `plans`, by their numbers."""
        shares = {}
        for batch, carrier_prbs, numbers in slot.grids:
            grants = {}
            for place, number in enumerate(numbers):
                if number in plans:
                    grant = slot.grants[number]
                    grants[number] = Planned(grant, plans[number], place, self.amplifiers.of(grant))
            if grants:
                shares[tuple(grants)] = Share(batch, carrier_prbs, list(grants.values()))
        return shares

    def finish(self, slot: ReadSlot, early: Mapping[int, Result], *, details: bool) -> list[Result]:
        """One for each grant. The `early` ones are of grants that are `free_of_history`."""
        results = dict(slot.refusals)
        plans = {}
        for number, grant in enumerate(slot.grants):
            foreseen = slot.foreseen.get(number)
            as_new = foreseen.first.user if foreseen is not None and foreseen.is_new else None
            try:
                plans[number] = self.processes.plan(grant, as_new)
            except ValueError as error:
                results[number] = refused(grant, error)
        if not details and all(plans.get(number) == slot.foreseen[number] for number in early):
            results |= early
        shares = self.shares(slot, {x: plan for x, plan in plans.items() if x not in results})
        found = results_of(self.receiver, list(shares.values()), details=details)
        for numbers, own in zip(shares, found, strict=True):
            results.update(zip(numbers, own, strict=True))
        for grid in slot.grids:
            results |= {x: results[x]._replace(batch=grid.batch) for x in grid.numbers}
        in_order = [results[number] for number in range(len(slot.grants))]
        self._record(slot.grants, in_order)
        return in_order

    def _record(self, grants: Sequence[Grant], results: Sequence[Result]) -> None:
        for grant, (block, attempt, buffer, *_) in zip(grants, results, strict=True):
            if attempt is not None and buffer is not None and block.status != "silent":
                self.processes.record(grant, attempt, buffer, passed=block.status == "ok")
        if isinstance(self.amplifiers, LearnedAmplifiers):
            for heard in heard_in(grants, results):
                self.amplifiers.hear(heard)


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
