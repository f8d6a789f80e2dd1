"""Captures: received samples with what is known of their channel. See docs/file-formats.md."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..channel.observation import Observation
from ..coding.interleaver import Interleaver
from ..hashing import as_json
from ..link.frames import Frames
from ..messages import one_of
from ..settings.parse import Given, named, parse
from ..settings.schema import CODE_SETTINGS, Settings
from .arrays import read_arrays
from .axes import AXES, arranged

FORMAT = 1
VARIABLES = (*AXES, "settings", "vfem_format")


class Capture(NamedTuple):
    arrays: dict[str, Any]  # each with all the axes of `AXES`
    settings: Given  # of its code and modulation, if it says

    @property
    def frames(self) -> int:
        return len(self.arrays["received"])

    def chunk(
        self, frames: slice, dtype: str, device: str
    ) -> tuple[Observation, Interleaver | None]:
        def tensor(name: str, kind: Any) -> Any:
            array = self.arrays.get(name)
            if array is None:
                return None
            with np.errstate(over="ignore"):  # Observation reports what became infinite
                return torch.from_numpy(
                    np.array(array[frames] if len(array) > 1 else array, kind)
                ).to(device)

        signals = [name for name in ("received", "signatures", "taps") if name in self.arrays]
        is_complex = any(np.iscomplexobj(self.arrays[name]) for name in signals)
        sample = np.result_type(dtype, np.complex64) if is_complex else dtype
        tensors: dict[str, Any] = {name: tensor(name, sample) for name in signals}
        for name in ("amplitudes", "noise_var", "amplitude_error", "channel_error"):
            tensors[name] = tensor(name, dtype)
        if tensors["amplitudes"] is not None:
            tensors["amplitudes"] = tensors["amplitudes"].expand(
                -1, self.arrays[signals[1]].shape[2]
            )
        order = tensor("interleaver", np.int64)
        return Observation(**tensors), None if order is None else Interleaver(order)


def _choose(present: list[str], names: Mapping[str, str]) -> dict[str, str]:
    """Our name to the file's, for each variable that it has."""
    found = {}
    for ours in VARIABLES:
        wanted = names.get(ours, ours)
        matches = [n for n in present if n == wanted] or [
            n for n in present if n.lower() == wanted.lower()
        ]
        if len(matches) > 1:
            raise ValueError(
                f"both {matches[0]} and {matches[1]} may be {ours}; say which with --names"
            )
        if matches and (ours in names or matches[0] not in names.values()):
            found[ours] = matches[0]
        elif ours in names or ours == "received" or (ours == "taps" and "signatures" not in found):
            missing = "signatures" if ours == "taps" and ours not in names else ours
            listing = ", ".join(present[:20]) or "nothing"
            raise ValueError(
                f"there is no variable {names.get(ours, missing)!r}, only {listing}; "
                f"pass --names {missing}=NAME"
            )
    if {"signatures", "taps"} <= found.keys():
        raise ValueError("it has both signatures and taps; keep one")
    return found


def _check(name: str, array: Any) -> None:
    may_be_complex = name in ("received", "signatures", "taps")
    if array.dtype.kind not in "buif" + "c" * may_be_complex:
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


def _stored_settings(arrays: dict[str, Any]) -> dict[str, Any]:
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
        one_of("key in settings", key, (*CODE_SETTINGS, "octal"))
    return parse(stored, None)


def read_capture(path: Path, names: Mapping[str, str], axes: Mapping[str, str]) -> Capture:
    """`names` gives the file's names for our variables, and `axes` their order, such as "NTB"."""
    found: dict[str, str] = {}

    def choose(present: list[str]) -> list[str]:
        found.update(_choose(present, names))
        return list(dict.fromkeys(found.values()))

    loaded = read_arrays(path, choose)
    arrays = {ours: loaded[theirs] for ours, theirs in found.items()}
    try:
        settings = _stored_settings(arrays)
        for name, array in list(arrays.items()):
            if array.size:
                _check(name, array)
            elif name in ("received", "signatures", "taps"):
                raise ValueError(f"{name} is empty")
            else:
                del arrays[name]  # MATLAB's [] for "unknown"
        arrays = arranged(arrays, axes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if "interleaver" in arrays and arrays["interleaver"].min() == 1:  # MATLAB counts from one
        arrays["interleaver"] = arrays["interleaver"] - 1
    return Capture(arrays, settings)


def capture_arrays(frames: Frames, settings: Settings) -> dict[str, Any]:
    seen = frames.observation
    tensors = {
        "received": seen.received,
        "taps" if seen.has_memory else "signatures": seen.taps
        if seen.has_memory
        else seen.signatures,
        "amplitudes": seen.amplitudes,
        "noise_var": seen.noise_var,
        "amplitude_error": seen.amplitude_error,
        "channel_error": seen.channel_error,
        "bits": frames.bits.to(torch.uint8),
    }
    if frames.interleaver is not None:
        tensors["interleaver"] = frames.interleaver.permutation
    arrays: dict[str, Any] = {
        name: tensor.contiguous().numpy() for name, tensor in tensors.items() if tensor is not None
    }
    described = as_json({key: getattr(settings, key) for key in CODE_SETTINGS})
    return arrays | {"settings": described, "vfem_format": FORMAT}
