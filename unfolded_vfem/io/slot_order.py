"""Slots that are stored with their subcarriers first, as MATLAB's are."""

import warnings
from collections.abc import Mapping

import numpy as np

from ..channel.grid import OFDMGrid
from .axes import as_told
from .variables import SLOT_AXES

_SLOT = 14  # symbols


def with_grid_order(arrays: Mapping[str, np.ndarray], told: Mapping[str, str]) -> dict[str, str]:
    """`told`, and the axes of the variables that share the order told for `received`.

    A variable whose shape fits our own order keeps that.
    """
    order = told.get("received", "").upper()
    if "mask" not in arrays or not 0 <= order.find("F") < order.find("S"):
        return dict(told)
    received = as_told("received", arrays["received"], order, full=SLOT_AXES["received"])
    symbols, subcarriers = received.shape[2:]
    if symbols == subcarriers and "mask" not in told:
        warnings.warn(
            "the mask and the pilots are read with their symbols first. If their subcarriers come "
            "first, as those of received do, pass --axes mask=FS pilots=FSK",
            stacklevel=2,
        )
    found = {}
    for name, others in {"mask": "", "pilots": "K", "channel": "NKB", "noise_var": "NB"}.items():
        sizes = [size for size in np.shape(arrays.get(name, 0)) if size > 1]
        if sizes[-2:] == [symbols, subcarriers]:
            continue
        if sizes[:2] == [subcarriers, symbols]:
            found[name] = "FS" + others
        elif sizes[-2:] == [subcarriers, symbols] and name == "pilots":
            found[name] = "KFS"
    return found | dict(told)


def warn_if_transposed(grid: OFDMGrid) -> None:
    has_pilot = grid.pilots.any(0)
    is_null = grid.mask & ~has_pilot
    has_guard_symbols = is_null[0].all() and is_null[-1].all() and not is_null[:, 0].all()
    has_few_tones = has_pilot.any(0).sum() <= 4 and grid.symbols > grid.subcarriers > 4
    if grid.subcarriers == _SLOT != grid.symbols or has_guard_symbols or has_few_tones:
        warnings.warn(
            f"the slot is read as {grid.symbols} symbols of {grid.subcarriers} subcarriers. For "
            f"{grid.subcarriers} symbols of {grid.symbols} subcarriers, as MATLAB stores them, "
            "pass --axes received=FSN; to keep this reading, pass --axes mask=SF",
            stacklevel=2,
        )
