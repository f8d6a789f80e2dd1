"""Files of samples alone: SigMF, raw, .npy and text. All but the last are mapped, not read."""

import re
import warnings
from pathlib import Path

import numpy as np

from ..settings.tables import column_names, read_cells, table_of
from ..support.messages import naming
from .raw import Stretch, mapped, names_a_type, sample_type
from .samples import Samples, of_one_user
from .sigmf import is_archive, is_sigmf, read_sigmf

_TEXT = (".csv", ".txt", ".tsv")
_REAL = {"i", "re", "real", "inphase"}
_IMAGINARY = {"q", "im", "imag", "imaginary", "quadrature"}
_TIME = {"t", "time", "timestamp", "index", "n"}
_FEWEST_TIMES = 8


def loaded_array(path: Path) -> np.ndarray:
    try:
        with warnings.catch_warnings(action="ignore"):
            return np.load(path, "r")
    except OSError:
        raise
    except Exception as error:  # a damaged header raises whatever parsing it does
        cause = str(error)[:150] or type(error).__name__
        raise ValueError(f"it is no whole .npy file of numbers ({cause})") from None


def _columns_named(names: list[str], choices: set[str]) -> list[int]:
    """By a header's first word, as in "Time (s)" or "I_volts"."""
    words = [re.findall(r"[a-z]+", name.lower().replace("in-phase", "inphase")) for name in names]
    return [column for column, own in enumerate(words) if own and own[0] in choices]


def _counts_time(column: np.ndarray) -> bool:
    return len(column) >= _FEWEST_TIMES and bool((np.diff(column.real) > 0).all())


def _from_text(path: Path, axes: str | None, *, iq: bool) -> Samples:
    """A header says which columns are I and Q. A first column of times is left out."""
    cells = read_cells(path)
    names = column_names(cells)
    table = np.array(cells.rows)
    pair = _columns_named(names, _REAL) + _columns_named(names, _IMAGINARY)
    has_times = _counts_time(table[:, 0]) or 0 in _columns_named(names, _TIME)
    if len(pair) == 2 and len(_columns_named(names, _REAL)) == 1:
        table = table[:, pair]
    elif has_times and table.shape[1] > 1:
        table = table[:, 1:]
    else:
        table = np.array(table_of(cells))
    return of_one_user(lambda: table, axes, iq=iq)


def _raw(path: Path, name: str, *, iq: bool) -> Samples:
    samples = mapped(Stretch(path, 0, path.stat().st_size), sample_type(name), str(path))
    if iq and not samples.is_complex:
        raise ValueError("for I and Q in turn, give a complex --format, such as ci16_le")
    return samples


def read_recording(
    path: Path,
    sample_format: str | None,
    axes: str | None,
    *,
    iq: bool,
    recording: str | None = None,
) -> Samples | None:
    """None if nothing says that the file holds samples alone."""
    with open(path, "rb") as file:
        is_npy = file.read(6) == b"\x93NUMPY"
    suffix = path.suffix.lower()
    if recording is not None and not is_archive(path):
        raise ValueError(f"{path} is no SigMF archive, so leave out --recording")
    if suffix in _TEXT and not sample_format:
        return _from_text(path, axes, iq=iq)
    is_described = is_npy or is_archive(path) or suffix in (".sigmf-meta", ".npz", ".mat")
    with naming(path):
        if sample_format and is_described:
            raise ValueError("it says what its samples are, so leave out --format")
        if sample_format or names_a_type(suffix[1:]):
            return _raw(path, sample_format or suffix[1:], iq=iq)
        if is_sigmf(path):
            return read_sigmf(path, recording)
        if is_npy:
            return of_one_user(lambda: loaded_array(path), axes, iq=iq)
    return None
