"""The names that both the Python API and the command line accept. This module needs no torch."""

from importlib import import_module
from operator import attrgetter
from typing import Any

ESTIMATORS = {
    "noise": "estimation.noise:NoiseEM",
    "amplitude": "estimation.amplitude:AmplitudeEM",
    "positive-amplitude": "estimation.amplitude:PositiveAmplitudeEM",
    "channel": "estimation.signatures:SignatureEM",
    "gain": "estimation.gain:GainEM",
    "gain+phase": "estimation.gain:GainAndPhaseEM",
}
PILOT_ESTIMATORS = {  # these take options, and are not chained with "noise+"
    "channel-em": "estimation.channel:ChannelEM",
    "pilot-lmmse": "estimation.channel:PilotLMMSE",
    "pilot-ls": "estimation.least_squares:PilotLS",
}
_WITH_NOISE = ("noise+amplitude", "noise+positive-amplitude", "noise+channel")
ESTIMATES = ("none", *ESTIMATORS, *_WITH_NOISE, *PILOT_ESTIMATORS)
TDL_PROFILES = ("A", "B", "C", "D", "E", "A30", "B100", "C300")
_SQUARE = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}  # bits a symbol
MODULATIONS = {**_SQUARE, **{f"{name}-802.11": m for name, m in _SQUARE.items()}, "8psk": 3}
TERMINATIONS = ("zero", "none", "tail-biting", "stream")
SCHEDULES = ("flooding", "sequential", "hybrid")
M_STEPS = ("iteration", "user")
PRESETS = ("wang-poor", "alexander-grant-reed", "kobayashi-boutros-caire")


def load(place: str) -> Any:
    """What a table of names calls "package.module:name", within this package."""
    module, name = place.split(":")
    return attrgetter(name)(import_module(f"{__package__}.{module}"))


def _code(octal: str, puncture: str = "", **rest: Any) -> dict[str, Any]:
    rows = tuple(tuple(map(int, row)) for row in puncture.split())
    return {"octal": tuple(octal.split()), "puncture": rows or None, "inverted": None, **rest}


NAMED_CODES = {
    "ccsds": _code(
        "171 133", inverted=(0, 1)
    ),  # CCSDS 131.0-B, whose punctured codes invert nothing
    "ccsds-2/3": _code("171 133", "10 11"),
    "ccsds-3/4": _code("171 133", "101 110"),
    "ccsds-5/6": _code("171 133", "10101 11010"),
    "ccsds-7/8": _code("171 133", "1000101 1111010"),
    "802.11-1/2": _code("133 171"),
    "802.11-2/3": _code("133 171", "11 10"),
    "802.11-3/4": _code("133 171", "110 101"),
    "802.11-5/6": _code("133 171", "11010 10101"),
    "lte": _code("133 171 165", termination="tail-biting"),  # 3GPP TS 36.212
    "gsm": _code("23 33"),  # 3GPP TS 45.003, G0 and G1
}
