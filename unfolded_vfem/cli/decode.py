"""`vfem decode`."""

import argparse
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..files import refuse_existing
from ..io.arrays import check_output_name, write_arrays
from ..io.axes import AXES
from ..io.capture import FORMAT, Capture, read_capture
from ..limits import MAX_ELEMENTS
from ..messages import one_of
from ..receiver.turbo import TurboReceiver
from ..settings.checkpoints import refuse_code, trained_receiver
from ..settings.experiment_file import read_one_point
from ..settings.schema import Settings
from .common import checked_device, experiment_path
from .flags import given_settings

_CHUNK_VALUES = 1 << 18


def _pairs(flag: str, texts: list[str]) -> dict[str, str]:
    if not all("=" in text for text in texts):
        raise ValueError(f"{flag} takes pairs such as received=..., got {' '.join(texts)}")
    pairs = (text.split("=", 1) for text in texts)
    return {one_of("variable", name.lower(), AXES): value for name, value in pairs}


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


def run(options: argparse.Namespace) -> None:
    check_output_name(options.out)
    if not options.overwrite:
        refuse_existing(options.out)
    device = checked_device(options.device)
    capture = read_capture(
        options.capture, _pairs("--names", options.names), _pairs("--axes", options.axes)
    )
    settings, stop, given = read_one_point(
        experiment_path(options.experiment), given_settings(options), capture.settings
    )
    refuse_code(capture.settings, given, options.capture)
    settings, arrays = _complete(capture, settings, given), capture.arrays
    receiver = trained_receiver(settings).eval().to(device)
    code = receiver.layers[0].decoder.code
    if "bits" in arrays or "info_bits" in given | capture.settings or settings.code == "ldpc-5g":
        receiver.coded_bits = code.encode(torch.zeros(1, settings.info_bits)).shape[-1]
    channel = arrays["taps" if "taps" in arrays else "signatures"]
    per_frame = (
        arrays["received"].shape[-1] * max(channel.shape[1], channel.shape[2]) + channel[0].size
    )
    results = _decode(
        receiver, capture, settings.dtype, device, stop.batch or max(1, _CHUNK_VALUES // per_frame)
    )
    if "bits" in arrays:
        if arrays["bits"].shape != results["bits"].shape[1:]:
            expected, got = list(results["bits"].shape[1:]), list(arrays["bits"].shape)
            raise ValueError(f"bits must have shape {expected}, got {got}")
        results["ber"] = np.array([np.mean(bits != arrays["bits"]) for bits in results["bits"]])
    write_arrays(options.out, results, options.overwrite)
    order = "with" if "interleaver" in arrays else "no"
    print(
        f"{capture.frames} frames, {channel.shape[2]} users, {settings.modulation}, "
        f"{order} interleaver, {code}"
    )
    print("iteration  free energy  noise variance" + "  BER" * ("ber" in results))
    for index, (energy, noise) in enumerate(
        zip(results["free_energy"], results["noise_var"], strict=True)
    ):
        ber = f"  {results['ber'][index]:.3e}" if "ber" in results else ""
        print(f"{index + 1:9}  {energy.mean():11.1f}  {noise.mean():14.4g}{ber}")
