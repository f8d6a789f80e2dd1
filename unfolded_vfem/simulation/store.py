"""counts.jsonl: every finished block of frames, appended as it comes and never rewritten.

A line is {"crc": ..., "data": ...}. Its data describes a point, once for each run that adds to it,
or holds the counts of a block of that point's frames.
"""

import json
import os
import time
import warnings
import zlib
from collections import defaultdict
from collections.abc import Mapping
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from .. import __version__
from ..support.files import make_folder
from ..support.hashing import as_json
from .counts import INTEGER_ROWS, OPTIONAL_ROWS, ROWS, Counts

FORMAT = 1
_SYNC_SECONDS = 5.0


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:  # the tensor twins need no llvmlite
        return "none"


def _parse(line: bytes) -> dict[str, Any] | None:
    """A line's data, or None if it is damaged."""
    try:
        record = json.loads(line)
        return (
            record["data"]
            if zlib.crc32(as_json(record["data"]).encode()) == record["crc"]
            else None
        )
    except (ValueError, KeyError, TypeError, RecursionError):
        return None


class MemoryStore:
    """Counts that last as long as the run. `blocks[key][first]` lists them."""

    def __init__(self) -> None:
        self.blocks: dict[str, dict[int, list[Counts]]] = defaultdict(lambda: defaultdict(list))

    def add(self, key: str, about: Mapping[str, object], first: int, counts: Counts) -> None:
        self.blocks[key][first].append(counts)


class Store(MemoryStore):
    """The counts of a folder, whose lock it holds while it is open."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.path = folder / "counts.jsonl"
        self._described: set[str] = set()
        self._synced = time.monotonic()
        self._is_torn = False
        self._lock = FileLock(folder / ".lock", blocking=False)

    def __enter__(self) -> "Store":
        make_folder(self.path.parent)
        try:
            self._lock.acquire()
        except Timeout:
            raise OSError(
                f"another run is using {self.path.parent}; wait, or pass another --out"
            ) from None
        try:
            if self.path.exists():
                self._read()
            self._file = open(self.path, "ab", buffering=0)
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            with self._file:
                os.fsync(self._file.fileno())
        finally:
            self._lock.release()

    def _read(self) -> None:
        damaged = 0
        with open(self.path, "rb") as file:
            for line in file:
                self._is_torn = not line.endswith(b"\n")
                data = _parse(line)
                if data is None:
                    damaged += bool(line.strip())
                elif data.get("format", FORMAT) != FORMAT:
                    found = data["format"]
                    raise ValueError(
                        f"{self.path} has format {found}; this release reads format {FORMAT}"
                    )
                elif "first" in data:
                    data = dict.fromkeys(OPTIONAL_ROWS, [np.nan] * len(data[ROWS[0]])) | data
                    table = np.array([data[row] for row in ROWS], dtype=float)
                    self.blocks[data["key"]][data["first"]].append(Counts(data["frames"], table))
        if damaged:
            message = f"{self.path}: the frames of {damaged} incomplete lines are simulated again"
            warnings.warn(message, stacklevel=2)

    def _append(self, data: Mapping[str, object]) -> None:
        line = as_json({"crc": zlib.crc32(as_json(data).encode()), "data": data})
        if self._is_torn:
            line = "\n" + line
        rest = (line + "\n").encode()
        try:
            self._is_torn = True
            while rest:
                rest = rest[self._file.write(rest) :]
            self._is_torn = False
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise OSError(
                f"cannot write {self.path}: {error.strerror}. The counts so far are kept, and the "
                "same command goes on from them"
            ) from None

    def add(self, key: str, about: Mapping[str, object], first: int, counts: Counts) -> None:
        if key not in self._described:
            versions = {name: _version(name) for name in ("torch", "llvmlite", "numpy")}
            versions["unfolded-vfem"] = __version__
            self._append({"format": FORMAT, "key": key, "versions": versions, **about})
            self._described.add(key)
        rows = [
            *counts.table[:INTEGER_ROWS].astype(int).tolist(),
            *counts.table[INTEGER_ROWS:].tolist(),
        ]
        counted = dict(zip(ROWS, rows, strict=True))
        for name in OPTIONAL_ROWS:
            if np.isnan(counts[name]).all():
                del counted[name]
        self._append({"key": key, "first": first, "frames": counts.frames, **counted})
        super().add(key, about, first, counts)
