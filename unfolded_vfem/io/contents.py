"""A capture's variables, as they come from a .npz or MATLAB file."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from ..formats.arrays import read_arrays
from ..settings.parse import Given, named, parse
from ..settings.schema import CODE_SETTINGS, PUSCH_SETTINGS
from ..support.messages import naming, one_of
from .axes import AXES
from .variables import SLOT_AXES, choose_variables, unused_variables

FORMAT = 1
_STORED_SETTINGS = (*CODE_SETTINGS, "octal", *PUSCH_SETTINGS, "users", "redundancy_versions")
SIGNALS = ("received", "signatures", "taps")


class Contents(NamedTuple):
    arrays: dict[str, np.ndarray]  # by our names, checked, with the file's own axes
    settings: Given  # of its code and modulation, if it says
    unused: list[str]
    has_pilots: bool  # and neither signatures nor taps


def _check(name: str, array: np.ndarray) -> None:
    may_be_complex = name in (*SIGNALS, "pilots", "channel", "noise_cov")
    kinds = "buifc" if may_be_complex else "buif"
    if array.dtype.kind not in kinds:
        raise ValueError(
            f"{name} must hold {'' if may_be_complex else 'real '}numbers, got {array.dtype}"
        )
    if not (finite := np.isfinite(array)).all():
        place = [int(i) for i in np.unravel_index(finite.argmin(), array.shape)]
        raise ValueError(f"{name} contains NaN or infinity, first at index {place}")
    if name == "bits" and not np.isin(array, (0, 1)).all():
        raise ValueError("bits must be 0 or 1")
    if name == "interleaver" and ((array % 1).any() or np.abs(array).max() >= 1 << 31):
        raise ValueError("interleaver must hold the whole numbers of a permutation")


def stored_settings(arrays: dict[str, np.ndarray]) -> Given:
    version = np.ravel(arrays.pop("vfem_format", FORMAT)).tolist()
    text = arrays.pop("settings", None)
    if version != [FORMAT]:
        raise ValueError(f"it has format {version[:1]}; this release reads format {FORMAT}")
    if text is None:
        return {}
    try:
        stored = named(json.loads(np.ravel(text)[0]))
    except (TypeError, IndexError, RecursionError, json.JSONDecodeError):
        raise ValueError("settings must be a JSON text of the code and modulation") from None
    for key in stored:
        one_of("key in settings", key, _STORED_SETTINGS)
    return parse(stored, None)


def joined_parts(parts: list[np.ndarray], name: str) -> np.ndarray:
    """One array, or a complex one from I and Q."""
    if len(parts) == 1:
        return parts[0]
    if parts[0].shape != parts[1].shape or any(part.dtype.kind not in "uif" for part in parts):
        raise ValueError(f"the I and Q of {name} must be real, and of one shape")
    middle = np.iinfo(parts[0].dtype).max / 2 if parts[0].dtype.kind == "u" else 0
    real, imaginary = (part.astype(np.result_type(part, np.float32)) - middle for part in parts)
    return real + 1j * imaginary


def _checked(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    for name, array in list(arrays.items()):
        if array.size:
            _check(name, array)
        elif name in (*SIGNALS, "pilots"):
            raise ValueError(f"{name} is empty")
        else:
            del arrays[name]  # MATLAB's [] for "unknown"
    if "interleaver" in arrays and arrays["interleaver"].min() == 1:  # MATLAB counts from one
        arrays["interleaver"] = arrays["interleaver"] - 1
    return arrays


def read_contents(
    path: Path,
    names: Mapping[str, str],
    *,
    is_channel_told: bool,
    variables: Mapping[str, str] | None = None,
) -> Contents:
    """`names` gives the file's names for our `variables`, which by default follow from those."""
    found: dict[str, list[str]] = {}
    present: list[str] = []

    def has_pilots() -> bool:
        leaves = {name.rpartition(".")[2].lower() for name in present} | names.keys()
        return "pilots" in leaves and not leaves & {"signatures", "taps"}

    def known() -> Mapping[str, object]:
        return variables or (SLOT_AXES if has_pilots() else AXES)

    def choose(listed: list[str]) -> list[str]:
        present.extend(listed)
        found.update(choose_variables(listed, names, known()))
        return list(dict.fromkeys(name for used in found.values() for name in used))

    loaded = read_arrays(path, choose)
    has_channel = is_channel_told or has_pilots() or bool({"signatures", "taps"} & found.keys())
    with naming(path):
        unused = unused_variables(present, found, has_channel=has_channel, known=known())
        arrays = {
            ours: joined_parts([loaded[name] for name in used], ours)
            for ours, used in found.items()
        }
        settings = stored_settings(arrays)
        return Contents(_checked(arrays), settings, unused, has_pilots())


def frames_of(
    array: np.ndarray | None, frames: slice, dtype: DTypeLike, device: str
) -> Tensor | None:
    """Some frames of an array that has all of them or one for all, as a tensor. None stays."""
    if array is None:
        return None
    with np.errstate(over="ignore"):  # the observation reports what became infinite
        chosen = np.array(array[frames] if len(array) > 1 else array, dtype)
    return torch.from_numpy(chosen).to(device)
