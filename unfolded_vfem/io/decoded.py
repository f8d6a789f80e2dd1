"""Where decoded results go, piece by piece: into memory, a .npz file, or packed bytes."""

import math
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Literal

import numpy as np

from ..formats.arrays import write_arrays
from ..support.files import refuse_existing, written_whole
from ..support.limits import MAX_ELEMENTS

_PACKED = (".bin", ".bytes", ".dat", ".raw")


class Collected:
    """Arrays [J, ...] whose elements after the first axis arrive in order."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.summary: dict[str, np.ndarray | float] = {}
        self.filled: dict[str, int] = {}

    def add(self, name: str, piece: np.ndarray, shape: tuple[int, ...]) -> None:
        rows = piece.reshape(len(piece), -1)
        done = self.filled.get(name, 0)
        self.store(name, rows, done, shape)
        self.filled[name] = done + rows.shape[1]

    def store(self, name: str, rows: np.ndarray, done: int, shape: tuple[int, ...]) -> None:
        if not done:
            if math.prod(shape) > MAX_ELEMENTS:
                raise ValueError(
                    f"{name} would be {list(shape)}; the limit in memory is {MAX_ELEMENTS} "
                    "elements. Write .npz or .bin"
                )
            self.arrays[name] = np.empty(shape, rows.dtype)
        self.arrays[name].reshape(shape[0], -1)[:, done : done + rows.shape[1]] = rows

    def finish(self, summary: Mapping[str, np.ndarray | float]) -> None:
        self.summary = dict(summary)


class _Matlab(Collected):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path

    def finish(self, summary: Mapping[str, np.ndarray | float]) -> None:
        write_arrays(self.path, {**self.arrays, **summary}, overwrite=True)
        self.arrays = {}
        super().finish(summary)


class _Archive(Collected):
    """Each array grows in a nameless file beside the result."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        super().__init__()
        self.path = path
        self.stack = stack
        self.files = dict[str, tuple[IO[bytes], int]]()

    def store(self, name: str, rows: np.ndarray, done: int, shape: tuple[int, ...]) -> None:
        if not done:
            file = self.stack.enter_context(tempfile.TemporaryFile(dir=self.path.parent))  # noqa: SIM115
            header = {"descr": rows.dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            self.files[name] = file, file.tell()
        target, start = self.files[name]
        for index, row in enumerate(rows):
            target.seek(start + (index * math.prod(shape[1:]) + done) * rows.itemsize)
            target.write(row.tobytes())

    def finish(self, summary: Mapping[str, np.ndarray | float]) -> None:
        super().finish(summary)
        with zipfile.ZipFile(self.path, "w") as archive:
            for name in (*self.files, *summary):
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    if name in summary:
                        np.save(member, summary[name])
                    else:
                        self.files[name][0].seek(0)
                        shutil.copyfileobj(self.files[name][0], member)


class _Packed(Collected):
    """The last iteration's bits, with no gap between frames. Zeros fill the last byte."""

    def __init__(self, file: IO[bytes], *, lsb_first: bool) -> None:
        super().__init__()
        self.file = file
        self.rest = np.empty(0, np.uint8)
        self.order: Literal["little", "big"] = "little" if lsb_first else "big"

    def store(self, name: str, rows: np.ndarray, done: int, shape: tuple[int, ...]) -> None:
        if name == "bits":
            bits = np.concatenate([self.rest, rows[-1]])
            whole, self.rest = np.split(bits, [len(bits) // 8 * 8])
            self.file.write(np.packbits(whole, bitorder=self.order).tobytes())

    def finish(self, summary: Mapping[str, np.ndarray | float]) -> None:
        super().finish(summary)
        self.file.write(np.packbits(self.rest, bitorder=self.order).tobytes())


def is_packed(path: Path) -> bool:
    return path.suffix.lower() in _PACKED


def checked_destination(paths: Sequence[Path], *, overwrite: bool) -> Path | None:
    if not paths:
        return None
    *others, path = paths
    if others:
        warnings.warn(f"arrays go to one file, so only {path} is written", stacklevel=1)
    if path.suffix.lower() not in (".npz", ".mat", *_PACKED):
        raise ValueError(
            f"the output's name must end in .npz, .mat or .bin, got {path.name}. With --pusch or "
            "--grants it may also end in .csv, .pcap or .png"
        )
    if not overwrite:
        refuse_existing(path)
    return path


@contextmanager
def destination(path: Path | None, *, overwrite: bool, lsb_first: bool) -> Iterator[Collected]:
    """The file appears only if the block succeeds."""
    if path is None:
        yield Collected()
        return
    with written_whole(path, overwrite) as scratch, ExitStack() as stack:
        if is_packed(path):
            yield _Packed(stack.enter_context(open(scratch, "wb")), lsb_first=lsb_first)
        else:
            yield _Archive(scratch, stack) if path.suffix.lower() == ".npz" else _Matlab(scratch)
