"""Samples in .npy and text files."""

import re
import warnings
from pathlib import Path

import numpy as np

from .tables import column_names, read_cells, table_of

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


def sample_table(path: Path) -> np.ndarray:
    """A header says which columns are I and Q. A first column of times is left out."""
    cells = read_cells(path)
    names = column_names(cells)
    table = np.array(cells.rows)
    pair = _columns_named(names, _REAL) + _columns_named(names, _IMAGINARY)
    has_times = _counts_time(table[:, 0]) or 0 in _columns_named(names, _TIME)
    if len(pair) == 2 and len(_columns_named(names, _REAL)) == 1:
        return table[:, pair]
    if has_times and table.shape[1] > 1:
        return table[:, 1:]
    return np.array(table_of(cells))
