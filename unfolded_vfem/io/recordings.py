"""Files of samples alone: SigMF, raw, .npy and text. All but the last are mapped, not read."""

import json
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from ..settings.tables import read_table
from ..support.text import read_text
from .samples import Samples, of_one_user

T = TypeVar("T")
_TYPE = re.compile(r"([rc])(f32|f64|i32|i16|u32|u16|i8|u8)(_le|_be)?")
_Q_FIRST = re.compile(r"^\W*(q|im|imag)\b\W+(i|re|real)\b\W*$", re.IGNORECASE | re.MULTILINE)
_BY_SUFFIX = {"cfile": "cf32", "fc32": "cf32", "sc16": "ci16", "cs16": "ci16", "cs8": "ci8"}
_OTHER_NAMES = {
    "int8": "ri8",
    "uint8": "ru8",
    "int16": "ri16",
    "float32": "rf32",
    "complex64": "cf32",
}
_SIGMF = (".sigmf-meta", ".sigmf-data", ".sigmf")
_TEXT = (".csv", ".txt", ".tsv")


def _mapped(
    path: Path, name: str, *, chips: int = 1, start: int = 0, size: int | None = None
) -> Samples:
    """`size` bytes from `start` on, in the SigMF type `name`."""
    typed = name.strip().lower()
    if not (match := _TYPE.fullmatch({**_BY_SUFFIX, **_OTHER_NAMES}.get(typed, typed))):
        raise ValueError(
            f"unknown sample format {name[:30]!r}: write r or c for real or complex, then "
            "f32, f64, i32, i16, i8, u32, u16 or u8, then _le or _be, as in ci16_le"
        )
    item = np.dtype(f"{'>' if match[3] == '_be' else '<'}{match[2][0]}{int(match[2][1:]) // 8}")
    parts = 2 if match[1] == "c" else 1
    available = path.stat().st_size - start
    count, rest = divmod(
        available if size is None else min(size, available), item.itemsize * parts * chips
    )
    if count <= 0:
        raise ValueError("it holds no whole sample")
    if rest:
        warnings.warn(f"{path}: its last {rest} bytes are no whole {name} sample", stacklevel=2)

    def load() -> np.ndarray:
        return np.memmap(path, item, "r", start, (1, count, chips, parts)).swapaxes(1, 2)

    return Samples(load, (1, chips, count, parts), item).as_radio_levels()


def _guarded(kind: str, read: Callable[[], T]) -> T:
    try:
        with warnings.catch_warnings(action="ignore"):
            return read()
    except OSError:
        raise
    except Exception as error:  # these libraries raise a dozen kinds on damaged files
        cause = str(error)[:150] or type(error).__name__
        raise ValueError(f"it is no whole {kind} ({cause})") from None


class _Dataset(NamedTuple):
    """Where a SigMF recording's samples lie."""

    path: Path
    datatype: str
    chips: int
    start: int
    size: int


def _sigmf_dataset(path: Path) -> _Dataset:
    from sigmf import sigmffile  # it takes a while to import

    if path.suffix.lower() == ".sigmf":
        recording = sigmffile.fromarchive(path, skip_checksum=True)
        data = path
        start = recording.data_offset
        size = recording.data_size_bytes
    else:
        described = path.with_suffix(".sigmf-meta")
        recording = sigmffile.SigMFFile(metadata=json.loads(read_text(described)))
        fields = {"global": recording.get_global_info()}
        data = sigmffile.get_dataset_filename_from_metadata(described, fields)
        if data is None:
            raise FileNotFoundError(f"there is no {path.with_suffix('.sigmf-data')}")
        if Path(data).parent != described.parent:
            raise ValueError("its core:dataset must be in the same folder")
        headers = [part.get("core:header_bytes", 0) for part in recording.get_captures()]
        start, *later = headers or [0]
        if any(later):
            raise ValueError("headers between its captures are not supported")
        size = (
            Path(data).stat().st_size - start - recording.get_global_field("core:trailing_bytes", 0)
        )
    chips = recording.get_global_field("core:num_channels", 1)
    if not all(type(number) is int and number >= 0 for number in (start, size, chips - 1)):
        raise ValueError("its sizes must be whole numbers")
    name = str(recording.get_global_field("core:datatype"))
    return _Dataset(Path(data), name, chips, start, size)


def _from_text(path: Path, axes: str | None, *, iq: bool) -> Samples:
    table = np.array(read_table(path, is_vector=False))
    if table.shape[1] == 2 and _Q_FIRST.search(read_text(path)[:2000]):
        table = table[:, ::-1].copy()
    return of_one_user(lambda: table, axes, iq=iq)


def read_recording(
    path: Path, sample_format: str | None, axes: str | None, *, iq: bool
) -> Samples | None:
    """None if nothing says that the file holds samples alone."""
    with open(path, "rb") as file:
        is_npy = file.read(6) == b"\x93NUMPY"
    suffix = path.suffix.lower()
    if suffix in _TEXT and not sample_format:
        return _from_text(path, axes, iq=iq)
    try:
        if sample_format and (is_npy or suffix in (".sigmf-meta", ".sigmf", ".npz", ".mat")):
            raise ValueError("it says what its samples are, so leave out --format")
        if sample_format or _TYPE.fullmatch(suffix[1:]) or suffix[1:] in _BY_SUFFIX:
            samples = _mapped(path, sample_format or suffix[1:])
            if iq and not samples.is_complex:
                raise ValueError("for I and Q in turn, give a complex --format, such as ci16_le")
            return samples
        if suffix in _SIGMF:
            data = _guarded("SigMF recording", lambda: _sigmf_dataset(path))
            return _mapped(
                data.path, data.datatype, chips=data.chips, start=data.start, size=data.size
            )
        if is_npy:
            return of_one_user(
                lambda: _guarded(".npy file of numbers", lambda: np.load(path, "r")), axes, iq=iq
            )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return None
