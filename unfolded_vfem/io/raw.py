"""Raw samples in a file, which are mapped rather than read."""

import re
import warnings
import weakref
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from .samples import Samples

_TYPE = re.compile(r"([rc])(f32|f64|i32|i16|u32|u16|i8|u8)(_le|_be)?")
_BY_SUFFIX = {"cfile": "cf32", "fc32": "cf32", "sc16": "ci16", "cs16": "ci16", "cs8": "ci8"}
_OTHER_NAMES = {
    "int8": "ri8",
    "uint8": "ru8",
    "int16": "ri16",
    "float32": "rf32",
    "complex64": "cf32",
}


class Stretch(NamedTuple):
    """Some of a file's bytes."""

    file: Path | IO[bytes]
    start: int
    size: int


class SampleType(NamedTuple):
    name: str
    item: np.dtype
    parts: int  # two for I and Q
    chips: int

    @property
    def size(self) -> int:
        """In bytes, over all chips."""
        return self.item.itemsize * self.parts * self.chips


def names_a_type(suffix: str) -> bool:
    return bool(_TYPE.fullmatch(suffix)) or suffix in _BY_SUFFIX


def sample_type(name: str, chips: int = 1) -> SampleType:
    """From SigMF's name for it, or another usual one."""
    typed = name.strip().lower()
    if not (match := _TYPE.fullmatch({**_BY_SUFFIX, **_OTHER_NAMES}.get(typed, typed))):
        raise ValueError(
            f"unknown sample format {name[:30]!r}: write r or c for real or complex, then "
            "f32, f64, i32, i16, i8, u32, u16 or u8, then _le or _be, as in ci16_le"
        )
    item = np.dtype(f"{'>' if match[3] == '_be' else '<'}{match[2][0]}{int(match[2][1:]) // 8}")
    return SampleType(name, item, 2 if match[1] == "c" else 1, chips)


def mapped(data: Stretch, kind: SampleType, label: str) -> Samples:
    """`label` names the file in a warning."""
    count, rest = divmod(data.size, kind.size)
    if count <= 0:
        raise ValueError("it holds no whole sample")
    if rest:
        warnings.warn(
            f"{label}: its last {rest} bytes are no whole {kind.name} sample", stacklevel=2
        )

    def load() -> np.ndarray:
        shape = 1, count, kind.chips, kind.parts
        return np.memmap(data.file, kind.item, "r", data.start, shape).swapaxes(1, 2)

    if not isinstance(data.file, Path):
        weakref.finalize(load, data.file.close)
    return Samples(load, (1, kind.chips, count, kind.parts), kind.item).as_radio_levels()
