"""The names that both the Python API and the command line accept. This module needs no torch."""

from importlib import import_module
from typing import Any

ESTIMATORS = {
    "noise": "estimation.noise:NoiseEM",
    "amplitude": "estimation.amplitude:AmplitudeEM",
    "positive-amplitude": "estimation.amplitude:PositiveAmplitudeEM",
    "channel": "estimation.signatures:SignatureEM",
}
ESTIMATES = ("none", *ESTIMATORS, *(f"noise+{name}" for name in ESTIMATORS if name != "noise"))
_SQUARE = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}  # bits a symbol
MODULATIONS = {**_SQUARE, **{f"{name}-802.11": m for name, m in _SQUARE.items()}, "8psk": 3}
TERMINATIONS = ("zero", "none", "tail-biting")
SCHEDULES = ("flooding", "sequential", "hybrid")
M_STEPS = ("iteration", "user")
PRESETS = ("wang-poor", "alexander-grant-reed", "kobayashi-boutros-caire")


def load(place: str) -> Any:
    """What a table of names calls "package.module:name", within this package."""
    module, name = place.split(":")
    return getattr(import_module(f"{__package__}.{module}"), name)
