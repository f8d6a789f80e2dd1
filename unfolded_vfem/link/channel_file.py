"""Reads a file of OFDM channels, in whichever order its axes are."""

import hashlib
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..formats.arrays import read_arrays

_AXES = "BNKSF"
_USUAL_NAMES = ("channels", "h", "channel", "h_freq", "hest", "csi")
_MOST_VARIABLES = 32
_SLOT = 14  # symbols
_CLEARLY_SMOOTHER = 0.3


class ChannelFile(NamedTuple):
    slots: np.ndarray  # [B, N, K, S or 1, F]
    powers: np.ndarray  # of each slot and user, [B, K]
    has_phases: bool
    digest: str  # of the values


def _likely_names(names: list[str]) -> list[str]:
    for usual in _USUAL_NAMES:
        if found := [name for name in names if name.rpartition(".")[2].lower() == usual]:
            return found
    return names[:_MOST_VARIABLES]


def _stored_array(path: Path) -> np.ndarray:
    with open(path, "rb") as file:
        is_npy = file.read(6) == b"\x93NUMPY"
    if is_npy:
        try:
            return np.load(path, mmap_mode="r", allow_pickle=False)
        except Exception as error:  # a damaged header raises whatever parsing it does
            raise ValueError(f"{path} is damaged, cut short or pickled ({error})") from None
    arrays = read_arrays(path, _likely_names)
    large = [array for array in arrays.values() if array.ndim > 2 or len(arrays) == 1]
    if len(large) != 1:
        names = list(arrays)[:8]
        raise ValueError(f"{path}: it must hold one array, or one named channels; it has {names}")
    return large[0]


def _smoothness(array: np.ndarray, axis: int) -> float:
    """The correlation of neighbours along an axis, in a corner of the array."""
    corner = np.moveaxis(array[(slice(12),) * array.ndim], axis, 0).astype(complex)
    rows = np.nan_to_num(corner.reshape(len(corner), -1))
    return abs(np.vdot(rows[:-1], rows[1:])) / (np.vdot(rows, rows).real or 1)


def _likely_axes(array: np.ndarray, symbols: int) -> str:
    """Ours, or MATLAB's, which start with the subcarriers; or none. A slot has `symbols`."""
    if array.ndim not in (3, 4, 5):
        return ""
    shape = array.shape
    starts_smooth = _smoothness(array, 0) > _smoothness(array, -1) + _CLEARLY_SMOOTHER
    if array.ndim == 5:
        is_matlabs = starts_smooth or (shape[1] == symbols and shape[3] != 1)
        return "FSNKB" if is_matlabs and shape[3] != symbols else _AXES
    if shape[1] == symbols:
        return "FSNK"[: array.ndim]
    if shape[-2] == symbols:
        return "NKSF" if array.ndim == 4 else "BSF"
    if array.ndim == 3:
        return ""
    return "FNKB" if starts_smooth else "BNKF"


def _arranged(array: np.ndarray, told: str | None, symbols: int) -> np.ndarray:
    if array.ndim == 7 and told is None:  # Sionna's: each end has its devices, and their antennas
        slots, receivers, antennas, senders, streams, *grid = array.shape
        return array.reshape(slots, receivers * antennas, senders * streams, *grid)
    axes = told.upper() if told else _likely_axes(array, symbols)
    are_letters_valid = len(set(axes)) == len(axes) and set(axes) <= set(_AXES)
    if not (axes and are_letters_valid and len(axes) >= array.ndim):
        raise ValueError(
            f"must hold complex channels [B, N, K, S, F], got {list(array.shape)}. For other axes, "
            "give each one's letter in channel_axes, such as FSNKB"
        )
    order = axes + "".join(axis for axis in _AXES if axis not in axes)
    whole = array.reshape(array.shape + (1,) * (len(_AXES) - array.ndim))
    return whole.transpose([order.index(axis) for axis in _AXES])


@lru_cache(maxsize=2)
def _read(path: Path, axes: str | None, symbols: int, *_: int) -> ChannelFile:
    """The last arguments only keep the cache fresh."""
    array = _stored_array(path)
    if array.dtype.kind not in "fc" or not array.size:
        found = f"{array.dtype} {list(array.shape)}"
        raise ValueError(f"{path} must hold complex channels [B, N, K, S, F], got {found}")
    try:
        slots = _arranged(array, axes, symbols)
    except ValueError as error:
        raise ValueError(f"{path} {error}") from None
    total = hashlib.sha256(str(slots.shape).encode())
    powers = np.empty((len(slots), slots.shape[2]))
    has_phases = False
    for index, slot in enumerate(slots):
        if not np.isfinite(slot).all():
            raise ValueError(f"{path}: slot {index} contains NaN or infinity")
        total.update(np.ascontiguousarray(slot, np.complex64).data)
        powers[index] = np.square(np.abs(slot), dtype=float).mean((0, 2, 3))
        has_phases = has_phases or bool(slot.imag.any())
    return ChannelFile(slots, powers, has_phases, total.hexdigest())


def read_channel_file(path: Path, axes: str | None, symbols: int | None) -> ChannelFile:
    """Without `axes`, the `symbols` of a slot help to tell their order."""
    if not path.is_file():
        raise FileNotFoundError(
            f"there is no channel set {path}; examples/uma_channels.py shows how to make one"
        )
    status = path.stat()
    return _read(path.resolve(), axes, symbols or _SLOT, status.st_mtime_ns, status.st_size)
