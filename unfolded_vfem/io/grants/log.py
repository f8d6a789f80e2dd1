"""A table's grants, sorted into slots on the disk."""

import pickle
import sqlite3
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

from ...nr.grant import Grant
from ...nr.pusch import PUSCH

_FRAME_NUMBERS = 1024  # after which a base station counts from zero again


class LoggedSlot(NamedTuple):
    frame: int  # counted on without end
    grants: list[Grant]

    @property
    def number(self) -> int:
        return self.grants[0].slot

    def outlines(self) -> list[PUSCH]:
        return [user for grant in self.grants if (user := grant.outline()) is not None]

    def stand_in(self, number: int) -> PUSCH:
        """A user in the slot of this `number`, with the numerology of these grants."""
        fields = self.grants[0].fields
        names = fields.keys() & {"subcarrier_spacing", "cyclic_prefix"}
        return PUSCH(1, 0, slot=number, **{name: fields[name] for name in names})


class GrantLog:
    """It reads the whole table first, so a damaged row stops a run before any decoding.

    Attributes:
        grants, slots: how many it has.
    """

    def __init__(self, grants: Iterable[Grant]) -> None:
        self._store = sqlite3.connect("")  # a temporary file, of which little stays in memory
        self._store.execute("create table log (stamp, frame, slot, row, pickled)")
        rows = (
            (grant.stamp, frame, grant.slot, grant.row, pickle.dumps(grant))
            for frame, grant in _with_endless_frames(grants)
        )
        try:
            self._store.executemany("insert into log values (?, ?, ?, ?, ?)", rows)
        except BaseException:
            self.close()
            raise
        self._store.execute("create index by_time on log (stamp, frame, slot, row)")
        self.grants = self._count("log")
        self.slots = self._count("(select distinct stamp, frame, slot from log)")

    def _count(self, rows: str) -> int:
        return self._store.execute(f"select count(*) from {rows}").fetchone()[0]

    def __iter__(self) -> Iterator[LoggedSlot]:
        """In the order of time, and within a slot in that of the table."""
        rows = self._store.execute("select * from log order by stamp, frame, slot, row")
        for (_, frame, _), own in groupby(rows, lambda row: row[:3]):
            yield LoggedSlot(frame, [pickle.loads(row[-1]) for row in own])

    def close(self) -> None:
        self._store.close()


def frames_between(before: int, after: int) -> int:
    """From one frame number to that of the next row, which may lie a little earlier."""
    step = after - before
    if max(before, after) >= _FRAME_NUMBERS:
        return step
    if step < -_FRAME_NUMBERS // 2:
        return step + _FRAME_NUMBERS
    return step - _FRAME_NUMBERS if step > _FRAME_NUMBERS - 24 else step


def _with_endless_frames(grants: Iterable[Grant]) -> Iterator[tuple[int, Grant]]:
    frame = 0
    before = None
    for grant in grants:
        frame = grant.frame if before is None else frame + frames_between(before, grant.frame)
        before = grant.frame
        yield frame, grant
