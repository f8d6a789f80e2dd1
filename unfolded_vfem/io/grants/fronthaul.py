"""The `fh` table of NVIDIA Aerial's Data Lake: a resource grid for each cell and slot."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ...channel.grid import PRB
from ...formats.parquet import Parquet
from ...nr.grant import Grant
from ...nr.pusch import PUSCH
from ...support.messages import counted
from ..slot_source import Batch
from .finder import Finder
from .log import LoggedSlot

_PRBS = 273
_SYMBOLS = 14
_FARTHEST_SKIP = 256  # rows. Further on, it is quicker to start at their group
_KEYS = ("CellId", "SFN", "Slot", "TsTaiNs", "nRxAnt")
_INDEX = np.dtype([(name, np.int64) for name in _KEYS])


class _Cursor(NamedTuple):
    row: int  # the next that it gives
    arrays: Iterator[np.ndarray | None]


class Fronthaul(Finder):
    """Only the rows' keys are held. Each cell reads on from its last row."""

    carrier_prbs = _PRBS

    def __init__(self, path: Path) -> None:
        self.table = Parquet(path)
        self.table.require([*_KEYS, "fhData"], "table of Aerial's grids, such as fh.parquet")
        self.index = np.fromiter(self._keys(), _INDEX)
        self.cells = np.unique(self.index["CellId"]).tolist()
        self.by_time = np.argsort(self.index["TsTaiNs"], kind="stable")
        self.times = self.index["TsTaiNs"][self.by_time]
        self.cursors: dict[int, _Cursor] = {}

    def _keys(self) -> Iterator[tuple[object, ...]]:
        for row, cells in enumerate(self.table.numbers(_KEYS), 1):
            for name, value in cells.items():
                if not (isinstance(value, int) and 0 <= value < 1 << 63):
                    raise ValueError(f"{self._cell(row, name)}: expected a number, got {value!r}")
            yield tuple(cells.values())

    def _cell(self, row: int, column: str) -> str:
        return f"{self.table.path}, row {row}, column {column}"

    def stream_of(self, grant: Grant) -> int | None:
        return self.cells[0] if grant.cell is None and len(self.cells) == 1 else grant.cell

    def read(self, slot: LoggedSlot, users: Sequence[PUSCH], dtype: str, device: str) -> Batch:
        row = self._row_of(slot.grants[0])
        words = self._words(row)
        antennas = self.index["nRxAnt"][row]
        size = 2 * _SYMBOLS * PRB * _PRBS
        if words is None or words.itemsize != 2 or len(words) % size or not len(words):
            raise ValueError(
                f"{self._cell(row + 1, 'fhData')}: expected {size} numbers of 16 bits an antenna"
            )
        if not 0 < antennas <= len(words) // size:
            held = counted(len(words) // size, "antenna")
            raise ValueError(f"{self._cell(row + 1, 'nRxAnt')}: it is {antennas}, of {held}")
        parts = words[: antennas * size].view(np.float16).astype(dtype)
        received = torch.view_as_complex(torch.from_numpy(parts).view(1, antennas, _SYMBOLS, -1, 2))
        return Batch(received.to(device))

    def _row_of(self, grant: Grant) -> int:
        """By the clock, or for a table without one by the frame and the slot."""
        cell = self.stream_of(grant)
        if cell is None:
            raise ValueError(f"the capture has the cells {self.cells}, so a grant needs cell_id")
        if grant.stamp is None:
            is_then = (self.index["SFN"] == grant.frame) & (self.index["Slot"] == grant.slot)
            rows = np.flatnonzero(is_then)
        else:
            first = np.searchsorted(self.times, grant.stamp)
            rows = self.by_time[first : np.searchsorted(self.times, grant.stamp, "right")]
        rows = rows[self.index["CellId"][rows] == cell]
        if not len(rows):
            raise ValueError(f"{self.table.path.name} has no row for this slot of cell {cell}")
        if len(np.unique(self.index["TsTaiNs"][rows])) > 1:
            raise ValueError(f"{self.table.path.name} has this frame and slot more than once")
        return int(rows[0])

    def _words(self, row: int) -> np.ndarray | None:
        cell = self.index["CellId"][row]
        cursor = self.cursors.pop(cell, None)
        if cursor is None or not 0 <= row - cursor.row < _FARTHEST_SKIP:
            cursor = _Cursor(row, self.table.arrays("fhData", row))
        words = next(islice(cursor.arrays, row - cursor.row, None))
        self.cursors[cell] = _Cursor(row + 1, cursor.arrays)
        return words

    def description(self) -> str:
        return f"{counted(len(self.index), 'grid')} of {counted(len(self.cells), 'cell')}"
