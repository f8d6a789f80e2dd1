"""Decoding a capture, as `vfem decode` does it."""

import copy
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..files import refuse_existing
from ..io.arrays import check_output_name, write_arrays
from ..io.capture import FORMAT, Capture, read_capture
from ..limits import MAX_ELEMENTS
from ..link.transmitter import coded_length
from ..receiver.turbo import TurboReceiver
from ..settings.build import code_of
from ..settings.checkpoints import refuse_code, trained_receiver
from ..settings.experiment_file import read_one_point
from ..settings.schema import Settings
from .devices import checked_device

_CHUNK_VALUES = 1 << 18
Name = str | os.PathLike[str]


def _complete(capture: Capture, settings: Settings, given: dict[str, Any]) -> Settings:
    """Put what the flags say of the capture into its arrays, and the reverse."""
    arrays = capture.arrays
    for name in ("amplitude_error", "channel_error"):
        if name in given:
            arrays[name] = np.array([getattr(settings, name)])
        elif name not in arrays and name[:-6] in settings.estimate:
            flag = "--" + name.replace("_", "-")
            raise ValueError(f"estimating the {name[:-6]} needs {flag}, or {name} in the capture")
    if not isinstance(settings.interleaver, str):
        arrays["interleaver"] = np.array([settings.interleaver])
    elif settings.interleaver == "none":
        arrays.pop("interleaver", None)
    if "noise_var" not in arrays and "noise" not in settings.estimate:
        settings = replace(settings, estimate=f"noise+{settings.estimate}".removesuffix("+none"))
    if "bits" in arrays and "info_bits" not in given:
        settings = replace(settings, info_bits=arrays["bits"].shape[-1])
    if "dtype" not in given and arrays["received"].real.dtype.itemsize >= 8:
        settings = replace(settings, dtype="float64")
    return settings


@torch.inference_mode()
def _decode(
    receiver: TurboReceiver, capture: Capture, dtype: str, device: str, chunk: int
) -> dict[str, Any]:
    results: dict[str, Any] = {}
    for first in range(0, capture.frames, chunk):
        frames = slice(first, first + chunk)
        output = receiver(*capture.chunk(frames, dtype, device))._asdict()
        output["llr"] = output.pop("info")
        del output["coded"]
        for name, tensor in output.items():
            if tensor is not None:
                array = tensor.cpu().numpy()
                shape = (len(array), capture.frames, *array.shape[2:])
                if math.prod(shape) > MAX_ELEMENTS:
                    raise ValueError(
                        f"{name} would be {list(shape)}; the limit is {MAX_ELEMENTS} elements"
                    )
                if name not in results:
                    results[name] = np.empty(shape, array.dtype)
                results[name][:, frames] = array
    return results | {"bits": (results["llr"] < 0).view(np.uint8), "vfem_format": FORMAT}


def decode_capture(
    capture: Name,
    *,
    out: Name | None = None,
    overwrite: bool = False,
    receiver: TurboReceiver | None = None,
    experiment: Name | None = None,
    names: Mapping[str, str] | None = None,
    axes: Mapping[str, str] | None = None,
    device: str = "cpu",
    **settings: Any,
) -> dict[str, Any]:
    """Decode a capture file."""
    if out is not None:
        check_output_name(Path(out))
        if not overwrite:
            refuse_existing(Path(out))
    device, path = checked_device(device), Path(capture)
    read = read_capture(path, names or {}, axes or {})
    point = read_one_point(experiment, settings, base=read.settings, model=receiver)
    refuse_code(read.settings, point.given, path)
    chosen, arrays = _complete(read, point.settings, point.given), read.arrays
    receiver = trained_receiver(chosen) if receiver is None else copy.deepcopy(receiver)
    receiver.eval().to(device)
    if "bits" in arrays or "info_bits" in point.given | read.settings or chosen.code == "ldpc-5g":
        receiver.coded_bits = coded_length(code_of(receiver.layers[0].decoder), chosen.info_bits)
    channel = arrays["taps" if "taps" in arrays else "signatures"]
    per_frame = arrays["received"].shape[-1] * max(channel.shape[1:3]) + channel[0].size
    chunk = point.stop.batch or max(1, _CHUNK_VALUES // per_frame)
    results = _decode(receiver, read, chosen.dtype, device, chunk)
    if "bits" in arrays:
        if arrays["bits"].shape != results["bits"].shape[1:]:
            expected, got = list(results["bits"].shape[1:]), list(arrays["bits"].shape)
            raise ValueError(f"bits must have shape {expected}, got {got}")
        results["ber"] = np.array([np.mean(bits != arrays["bits"]) for bits in results["bits"]])
    if out is not None:
        write_arrays(Path(out), results, overwrite)
    return results
