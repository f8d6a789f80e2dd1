"""A long log of grants through `decode_capture`, from its files to blocks.csv."""

import csv
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import unfolded_vfem as vfem

from .measure import Race, Work
from .scheduler import scheduled_slots

_DISTINCT = 100  # five radio frames, so that each repetition has the same slot numbers
_REPEATS = 8


def _write_log(folder: Path) -> int:
    """Returns the number of its grants."""
    slots = scheduled_slots()[:_DISTINCT] * _REPEATS
    shape = len(slots), *slots[0].received.shape[1:]
    grids = np.lib.format.open_memmap(folder / "slots.npy", "w+", np.complex64, shape)
    for index, slot in enumerate(slots):
        grids[index] = slot.received[0]
    grids.flush()
    rows = [{"frame": n // 20, **grant} for n, slot in enumerate(slots) for grant in slot.grants]
    with (folder / "grants.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return len(rows)


def _decoding(folder: Path, grants: int, threads: int) -> Work:
    def work() -> None:
        found = vfem.decode_capture(
            folder / "slots.npy",
            out=folder / "blocks.csv",
            grants=folder / "grants.csv",
            threads=threads,
            overwrite=True,
        )
        if found["ok"] != grants:
            raise SystemExit(f"only {found['ok']} of the log's {grants} blocks pass")

    return work


def races(device: str) -> Iterator[Race]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        grants = _write_log(folder)
        one = {"one core": _decoding(folder, grants, 1)}
        title = f"a log of {_DISTINCT * _REPEATS} slots and {grants} grants, two cores"
        yield Race(title, _decoding(folder, grants, 2), one)
