"""What a capture says of the settings, and what the settings add to a capture."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from torch import nn

from ..channel.grid import OFDMGrid
from ..coding.code import coded_length
from ..coding.plain import code_of
from ..io.capture import Capture
from ..io.pilot_capture import PilotCapture
from ..settings.construct import build_decoder
from ..settings.experiment_file import OnePoint
from ..settings.groups import SetSettings, names_of
from ..settings.parse import Given
from ..settings.schema import Settings
from ..support.registry import ESTIMATES


def told_arrays(capture: Capture, point: OnePoint) -> dict[str, np.ndarray]:
    """What the settings add to the capture, with all axes."""
    settings = point.settings
    more = {}
    if capture.channel_name is None:
        if settings.taps is not None:
            more["taps"] = np.array(settings.taps).reshape(1, 1, 1, -1)
        elif settings.signatures is not None:
            more["signatures"] = np.array(settings.signatures)[None, ..., None]
        elif (chips := capture.samples.shape[1]) == 1:
            more["signatures"] = np.ones((1, 1, 1, 1))
        else:
            raise ValueError(
                f"the samples have {chips} antennas and no channel; pass --signatures, or "
                "--names signatures=NAME"
            )
    last_step = settings.estimate.split("+")[-1] if settings.estimate in ESTIMATES else ""
    for estimate in ("amplitude", "channel"):
        name = f"{estimate}_error"
        if name in point.given:
            more[name] = np.array([getattr(settings, name)])
        elif name not in capture.arrays and estimate in last_step:
            flag = f"--{estimate}-error"
            raise ValueError(f"estimating the {estimate} needs {flag}, or {name} in the capture")
    if not isinstance(settings.interleaver, str):
        more["interleaver"] = np.array([settings.interleaver])
    return more


def adapted_settings(
    capture: Capture | PilotCapture, point: OnePoint, *, has_channel: bool
) -> Settings:
    """The settings, with what the capture says of them."""
    settings = point.settings
    arrays = capture.arrays
    if settings.estimate == "none" and not has_channel and "estimate" not in point.given:
        settings = replace(settings, estimate="gain")
    with_noise = f"noise+{settings.estimate}".removesuffix("+none")
    if not arrays.keys() & {"noise_var", "noise_cov"} and with_noise in ESTIMATES:
        settings = replace(settings, estimate=with_noise)
    if "bits" in arrays and "info_bits" not in point.given:
        settings = replace(settings, info_bits=arrays["bits"].shape[-1] // settings.codewords)
    if "dtype" not in point.given and capture.samples.is_double:
        settings = replace(settings, dtype="float64")
    grid = capture.layout if isinstance(capture, PilotCapture) else None
    if isinstance(grid, OFDMGrid) and not settings.coded_bits:
        room = grid.data_symbols * settings.bits_a_symbol * settings.streams
        settings = replace(settings, coded_bits=room // settings.codewords)
    return settings


def pilot_settings(capture: PilotCapture) -> Given:
    """What a file with pilots says of the link, from which a prior and a code's length follow."""
    layout = capture.layout
    given = dict(capture.settings)
    if "bits" in capture.arrays and "info_bits" not in given:
        given["info_bits"] = capture.arrays["bits"].shape[-1] // (given.get("codewords") or 1)
    if not isinstance(layout, OFDMGrid):
        return given | {"pilots": layout.length}
    rows = tuple(layout.mask.all(1).nonzero().flatten().tolist()) or (0,)
    sizes = {
        "ofdm_symbols": layout.symbols,
        "subcarriers": layout.subcarriers,
        "users": layout.users,
    }
    given |= sizes | {"subcarrier_spacing": layout.subcarrier_spacing, "pilot_symbols": rows}
    return given | {"channel": "tdl"} | dict.fromkeys(names_of(SetSettings))


def codeword_length(
    capture: Capture | PilotCapture, point: OnePoint, decoder: nn.Module, info_bits: int
) -> int | None:
    """If the settings, the capture or the code itself fix it."""
    code = code_of(decoder)
    info_bits = getattr(code, "info_bits", info_bits * point.settings.codewords)
    is_known = "info_bits" in point.given | capture.settings or hasattr(code, "info_bits")
    return coded_length(code, info_bits) if is_known or "bits" in capture.arrays else None


def samples_a_frame(
    capture: Capture, point: OnePoint, more: Mapping[str, np.ndarray], *, tail: bool
) -> int | None:
    """The samples of one codeword, if its length is known before the frames are cut."""
    decoder = build_decoder(point.settings, point.own.link_decoder(point.settings))
    length = codeword_length(capture._replace(arrays={}), point, decoder, point.settings.info_bits)
    if length is None and not isinstance(point.settings.interleaver, str):
        length = len(point.settings.interleaver[0])
    if length is None or capture.samples.shape[0] > 1:
        return None
    extra = more["taps"].shape[-1] - 1 if "taps" in more and tail else 0
    return -(-length // point.settings.bits_a_symbol) + extra
