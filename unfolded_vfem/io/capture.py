"""Captures: received samples with what is known of their channel. See docs/file-formats.md."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..channel.observation import Observation
from ..coding.interleaver import Interleaver
from ..formats.arrays import read_arrays
from ..hashing import as_json
from ..link.frames import Frames
from ..messages import one_of
from ..settings.parse import Given, named, parse
from ..settings.schema import CODE_SETTINGS, Settings
from .axes import AXES, arranged
from .recordings import read_recording
from .samples import Samples, in_memory, of_one_user, pair_axis
from .variables import choose_variables, unused_variables

FORMAT = 1
SIGNALS = ("received", "signatures", "taps")
_LATER_SETTINGS = CODE_SETTINGS[CODE_SETTINGS.index("points") :]  # stored only where they are used


class Capture(NamedTuple):
    samples: Samples
    arrays: dict[str, Any]  # the other variables; after `arrange`, with all the axes of `AXES`
    settings: Given  # of its code and modulation, if it says
    axes: Mapping[str, str]  # of those that the user named, and that are not yet arranged
    unused: list[str]

    @property
    def channel_name(self) -> str | None:
        return next((name for name in SIGNALS[1:] if name in self.arrays), None)

    def arrange(self, samples: Samples, more: Mapping[str, Any]) -> "Capture":
        """With these samples, and `more` arrays, which have all their axes."""
        shaped = {name: AXES[name][0] for name in ("received", *more)}
        stand_in = np.broadcast_to(0, samples.shape)
        arrays = arranged({**self.arrays, **more, "received": stand_in}, {**self.axes, **shaped})
        del arrays["received"]
        return self._replace(
            samples=samples, arrays=arrays, axes={name: AXES[name][0] for name in arrays}
        )

    def chunk(
        self,
        frames: slice,
        dtype: str,
        device: str,
        times: slice = slice(None),
        *,
        tail: bool = True,
    ) -> tuple[Observation, Interleaver | None]:
        def tensor(name: str, kind: Any) -> Any:
            array = self.arrays.get(name)
            if array is None:
                return None
            with np.errstate(over="ignore"):  # Observation reports what became infinite
                chosen = np.array(array[frames] if len(array) > 1 else array, kind)
            return torch.from_numpy(chosen).to(device)

        name, received = self.channel_name or "", self.samples.read(frames, times, dtype)
        if not (finite := np.isfinite(received)).all():
            frame, _, time = np.unravel_index(finite.argmin(), received.shape)
            place = f"frame {frame + (frames.start or 0)}, sample {time + (times.start or 0)}"
            raise ValueError(
                f"received contains NaN or infinity, first in {place}; is its format right?"
            )
        is_complex = self.samples.is_complex or np.iscomplexobj(self.arrays[name])
        sample = np.result_type(dtype, np.complex64) if is_complex else dtype
        tensors = {
            key: tensor(key, dtype)
            for key in ("amplitudes", "noise_var", "amplitude_error", "channel_error")
        }
        if tensors["amplitudes"] is not None:
            tensors["amplitudes"] = tensors["amplitudes"].expand(-1, self.arrays[name].shape[2])
        tensors[name], order = tensor(name, sample), tensor("interleaver", np.int64)
        signal = torch.from_numpy(np.ascontiguousarray(received, sample)).to(device)
        return Observation(signal, **tensors, tail=tail), None if order is None else Interleaver(
            order
        )


def _check(name: str, array: Any) -> None:
    may_be_complex = name in (*SIGNALS, "pilots", "channel", "noise_cov")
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


def stored_settings(arrays: dict[str, Any]) -> dict[str, Any]:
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


def joined_parts(parts: list[Any], name: str) -> Any:
    """One array, or a complex one from I and Q."""
    if len(parts) == 1:
        return parts[0]
    if parts[0].shape != parts[1].shape or any(part.dtype.kind not in "uif" for part in parts):
        raise ValueError(f"the I and Q of {name} must be real, and of one shape")
    middle = np.iinfo(parts[0].dtype).max / 2 if parts[0].dtype.kind == "u" else 0
    real, imaginary = (part.astype(np.result_type(part, np.float32)) - middle for part in parts)
    return real + 1j * imaginary


def checked_arrays(arrays: dict[str, Any]) -> dict[str, Any]:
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


def read_capture(
    path: Path,
    names: Mapping[str, str],
    axes: Mapping[str, str],
    *,
    sample_format: str | None = None,
    iq: bool = False,
    is_channel_told: bool = False,
    is_one_frame: bool = False,
) -> Capture:
    """`names` gives the file's names for our variables, and `axes` their order, such as "NTB".

    A capture with a channel comes back arranged, unless it `is_one_frame` that is yet to be cut.
    """
    if (samples := read_recording(path, sample_format, axes.get("received"), iq=iq)) is not None:
        return Capture(samples, {}, {}, {}, [])
    found: dict[str, list[str]] = {}
    present: list[str] = []

    def choose(listed: list[str]) -> list[str]:
        present.extend(listed)
        found.update(choose_variables(listed, names))
        return list(dict.fromkeys(name for used in found.values() for name in used))

    loaded = read_arrays(path, choose)
    has_channel = bool({"signatures", "taps"} & found.keys())
    try:
        unused = unused_variables(present, found, has_channel=has_channel or is_channel_told)
        arrays = {
            ours: joined_parts([loaded[name] for name in used], ours)
            for ours, used in found.items()
        }
        settings, arrays = stored_settings(arrays), checked_arrays(arrays)
        if has_channel and iq:
            pair = np.moveaxis(arrays["received"], pair_axis(arrays["received"].shape), 0)
            arrays["received"] = joined_parts(list(pair), "received")
        if has_channel and not is_one_frame:
            arrays = arranged(arrays, axes)
            axes = {name: AXES[name][0] for name in arrays}
            return Capture(in_memory(arrays.pop("received")), arrays, settings, axes, unused)
        received = arrays.pop("received")
        told = axes.get(
            "received", "NT" if has_channel and np.squeeze(received).ndim == 2 else None
        )
        samples = of_one_user(lambda: received, told, iq=iq and not has_channel)
        return Capture(samples, arrays, settings, axes, unused)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _known_channel(seen: Observation) -> dict[str, Any]:
    channel = {"taps": seen.taps} if seen.has_memory else {"signatures": seen.signatures}
    rest = ("amplitudes", "noise_var", "amplitude_error", "channel_error")
    return {"received": seen.received, **channel, **{name: getattr(seen, name) for name in rest}}


def capture_arrays(frames: Frames, settings: Settings) -> dict[str, Any]:
    """With pilots, all but the signal's arrays, which are `slot_arrays`."""
    seen = frames.observation
    tensors = _known_channel(seen) if seen.layout is None else {}
    tensors["bits"] = frames.bits.to(torch.uint8)
    if frames.interleaver is not None:
        tensors["interleaver"] = frames.interleaver.permutation
    arrays: dict[str, Any] = {
        name: tensor.contiguous().numpy() for name, tensor in tensors.items() if tensor is not None
    }
    keys = [key for key in CODE_SETTINGS if key not in _LATER_SETTINGS or key in settings.changed()]
    described = as_json({key: getattr(settings, key) for key in keys})
    return arrays | {"settings": described, "vfem_format": FORMAT}
