"""What each name in a call, a file or a flag stands for: one table for each kind of part.

A table names its classes as "package.module:Class", so this module needs no torch. A constructor
gets the settings that its arguments are named after, and the user's options.
"""

from collections.abc import Callable, Mapping
from importlib import import_module
from operator import attrgetter
from typing import Any, NamedTuple

DETECTORS = {
    "gaussian": "detectors.gaussian:GaussianSISO",
    "discrete": "detectors.discrete:DiscreteSISO",
    "ddf": "detectors.ddf:DDF",
    "ddf-aided": "detectors.ddf:DDFAided",
    "exact": "detectors.exact:ExactAPP",
    "ep": "detectors.ep:EP",
    "tree": "detectors.tree:TreeSearch",
    "gepnet": "detectors.gepnet:GEPNet",
    "oampnet": "detectors.oampnet:OAMPNet",
    "matched-filter": "detectors.linear:MatchedFilter",
    "decorrelator": "detectors.linear:Decorrelator",
    "mmse": "detectors.linear:MMSE",
    "sic": "detectors.linear:SIC",
    "pic": "detectors.linear:PIC",
    "tanh-sic": "detectors.discrete:TanhSIC",
}


class Codec(NamedTuple):
    decoder: str
    code: str | None = None  # built first, and handed to the decoder


CODES = {
    "conv": Codec("coding.bcjr:BCJR", "coding.convolutional:ConvCode"),
    "none": Codec("coding.uncoded:Uncoded"),
    "ldpc-5g": Codec("coding.ldpc.fixed_5g:LDPC5G"),
    "ldpc": Codec("coding.ldpc.decoder:BeliefPropagation", "settings.codes:from_matrix"),
    "ldpc-nr": Codec("coding.ldpc.decoder:BeliefPropagation", "settings.codes:nr"),
    "turbo": Codec("coding.turbo:TurboDecoder", "settings.codes:turbo"),
    "turbo-lte": Codec("coding.turbo:TurboDecoder", "coding.turbo:TurboCode.lte"),
}


class Estimator(NamedTuple):
    place: str
    uses_pilots: bool = False  # such a step also takes options
    joins_noise: bool = False  # "noise+" may stand before its name


M_STEPS = {
    "noise": Estimator("estimation.noise:NoiseEM"),
    "amplitude": Estimator("estimation.amplitude:AmplitudeEM", joins_noise=True),
    "positive-amplitude": Estimator("estimation.amplitude:PositiveAmplitudeEM", joins_noise=True),
    "channel": Estimator("estimation.signatures:SignatureEM", joins_noise=True),
    "gain": Estimator("estimation.gain:GainEM"),
    "gain+phase": Estimator("estimation.gain:GainAndPhaseEM"),
    "channel-em": Estimator("estimation.pilots.channel_em:ChannelEM", uses_pilots=True),
    "pilot-lmmse": Estimator("estimation.pilots.channel_em:PilotLMMSE", uses_pilots=True),
    "pilot-ls": Estimator("estimation.pilots.least_squares:PilotLS", uses_pilots=True),
}
PILOT_ESTIMATORS = {name: step.place for name, step in M_STEPS.items() if step.uses_pilots}
ESTIMATES = ("none", *M_STEPS, *(f"noise+{name}" for name in M_STEPS if M_STEPS[name].joins_noise))

CHANNELS = {
    "correlated": "link.fixed:correlated",
    "random": "link.spreading:RandomSpreading",
    "asynchronous": "link.spreading:Asynchronous",
    "rayleigh": "link.rayleigh:Rayleigh",
    "signatures": "link.fixed:from_signatures",
    "taps": "link.fixed:from_taps",
    "tdl": "link.tdl:TDL",
    "set": "link.channel_set:ChannelSet",
}
STAGES = {
    "amplifier": "link.stages.amplifier:Rapp",
    "polynomial": "link.stages.amplifier:MemoryPolynomial",
    "gain-table": "link.stages.amplifier:GainTable",
    "interferer": "link.stages.interferer:Interferer",
    "neighbour": "nr.neighbour:Neighbour",
    "tone": "link.stages.tone:Tone",
    "impulses": "link.stages.impulses:Impulses",
    "antennas": "link.stages.antennas:Antennas",
    "iq-imbalance": "link.stages.iq_imbalance:IQImbalance",
    "converter": "link.stages.converter:Converter",
}
NO_STAGE = "none"
# What a receiver may be told of a user. Building it refuses those that are no sender's.
AMPLIFIERS = {**STAGES, "learnable": "link.stages.amplifier:LearnableAmplifier"}
OFDM_CHANNELS = ("tdl", "set")  # these are also given the `grid`
TDL_PROFILES = ("A", "B", "C", "D", "E", "A30", "B100", "C300")

_SQUARE = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}  # bits a symbol
MODULATIONS = {**_SQUARE, **{f"{name}-802.11": m for name, m in _SQUARE.items()}, "8psk": 3}
TERMINATIONS = ("zero", "none", "tail-biting", "stream")
SCHEDULES = ("flooding", "sequential", "hybrid")
M_STEP_TIMES = ("iteration", "user")
PRESETS = ("wang-poor", "alexander-grant-reed", "kobayashi-boutros-caire")


class _SlotDefaults(NamedTuple):
    """What replaces the paper's defaults on a link of 5G slots. The fields are settings."""

    users: int = 1
    detector: str = "ep"
    iterations: int = 6


PUSCH_DEFAULTS = _SlotDefaults()
PASSES_WITH_AMPLIFIERS = 12  # each pass cancels only a part of the distortion


class StandardCode(NamedTuple):
    """A standard's convolutional code. The fields are named after their settings."""

    octal: tuple[str, ...]
    puncture: tuple[tuple[int, ...], ...] | None = None
    inverted: tuple[int, ...] | None = None
    termination: str | None = None  # if the standard fixes it


def _punctured(octal: tuple[str, ...], *rows: str) -> StandardCode:
    return StandardCode(octal, tuple(tuple(map(int, row)) for row in rows))


_CCSDS = ("171", "133")  # CCSDS 131.0-B, whose punctured codes invert nothing
_WIFI = ("133", "171")
NAMED_CODES = {
    "ccsds": StandardCode(_CCSDS, inverted=(0, 1)),
    "ccsds-2/3": _punctured(_CCSDS, "10", "11"),
    "ccsds-3/4": _punctured(_CCSDS, "101", "110"),
    "ccsds-5/6": _punctured(_CCSDS, "10101", "11010"),
    "ccsds-7/8": _punctured(_CCSDS, "1000101", "1111010"),
    "802.11-1/2": StandardCode(_WIFI),
    "802.11-2/3": _punctured(_WIFI, "11", "10"),
    "802.11-3/4": _punctured(_WIFI, "110", "101"),
    "802.11-5/6": _punctured(_WIFI, "11010", "10101"),
    "lte": StandardCode(("133", "171", "165"), termination="tail-biting"),  # 3GPP TS 36.212
    "gsm": StandardCode(("23", "33")),  # 3GPP TS 45.003, G0 and G1
}


def load(place: str) -> Callable[..., Any]:
    """The class or function that a table names."""
    module, name = place.split(":")
    package = __name__.partition(".")[0]
    return attrgetter(name)(import_module(f"{package}.{module}"))


def name_in(table: Mapping[str, str], kind: type) -> str | None:
    """The reverse of `load`."""
    return next((name for name, place in table.items() if kind is load(place)), None)
