"""Builds the modules that settings name."""

import importlib
import importlib.util
import inspect
import sys
from functools import cache
from pathlib import Path
from typing import Any

from torch import nn

from ..coding.bcjr import BCJR
from ..coding.convolutional import ConvCode
from ..coding.ldpc import LDPC5G
from ..coding.protocol import Uncoded
from ..detectors import ddf, discrete, ep, exact, gaussian, linear
from ..messages import unknown
from ..names import PRESETS
from ..receiver.presets import preset
from ..receiver.turbo import TurboReceiver
from .schema import Settings

_DETECTORS: dict[str, Any] = {
    "gaussian": gaussian.GaussianSISO,
    "discrete": discrete.DiscreteSISO,
    "tanh-sic": discrete.TanhSIC,
    "ddf": ddf.DDF,
    "ddf-aided": ddf.DDFAided,
    "exact": exact.ExactAPP,
    "ep": ep.EP,
    "matched-filter": linear.MatchedFilter,
    "decorrelator": linear.Decorrelator,
    "mmse": linear.MMSE,
    "sic": linear.SIC,
    "pic": linear.PIC,
}


@cache
def import_class(path: str) -> type[nn.Module]:
    """The nn.Module subclass "package.module:Class" or "folder/file.py:Class"."""
    where, _, name = path.rpartition(":" if ":" in path else ".")
    if where.endswith(".py"):
        spec: Any = importlib.util.spec_from_file_location(
            f"_vfem_plugin_{Path(where).stem}", where
        )
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    else:
        if "" not in sys.path:  # a console script does not look in the current folder
            sys.path.append("")
        module = importlib.import_module(where)
    found = getattr(module, name, None)
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise ValueError(f"{where} has no nn.Module class named {name!r}")
    return found


def _construct(kind: Any, options: dict[str, Any], **offered: Any) -> Any:
    """Call `kind` with the user's options, and with those of `offered` that it names."""
    parameters = inspect.signature(kind).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        for name in options.keys() - parameters.keys():
            raise unknown(f"option of {kind.__name__}", name, list(parameters))
    return kind(**{name: value for name, value in offered.items() if name in parameters} | options)


def build_decoder(settings: Settings) -> Any:
    options = dict(settings.decoder_options)
    if settings.code == "conv":
        code = ConvCode(
            settings.generators, settings.termination, settings.feedback, settings.puncture
        )
        return _construct(BCJR, options, code=code)
    kind = {"none": Uncoded, "ldpc-5g": LDPC5G}.get(settings.code) or import_class(settings.code)
    coded_bits = settings.coded_bits or 2 * settings.info_bits
    decoder = _construct(kind, options, info_bits=settings.info_bits, coded_bits=coded_bits)
    if not hasattr(getattr(decoder, "code", None), "encode"):
        raise ValueError(f"{settings.code} needs an attribute `code` with a method `encode(bits)`")
    return decoder


def build_detector(settings: Settings) -> nn.Module:
    kind = _DETECTORS.get(settings.detector) or import_class(settings.detector)
    options = dict(settings.detector_options) | (
        {"sweeps": settings.sweeps} if settings.sweeps else {}
    )
    detector = _construct(kind, options, modulation=settings.modulation)
    if getattr(detector, "modulation", "bpsk") != settings.modulation:
        raise ValueError(f"detector {settings.detector} does not work with {settings.modulation}")
    return detector


def build_receiver(settings: Settings) -> TurboReceiver:
    """The receiver with its parameters at their initial values."""
    decoder, name = build_decoder(settings), settings.detector
    passed = ("estimate", "m_step", "learn", "share", "early_exit")
    options = {key: value for key, value in settings.changed().items() if key in passed}
    if name not in PRESETS:
        detector = build_detector(settings)
        return TurboReceiver(detector, decoder, settings.iterations, settings.schedule, **options)
    receiver = preset(name, decoder, settings.iterations, modulation=settings.modulation, **options)
    if (
        settings.sweeps
        or settings.detector_options
        or settings.schedule not in ("flooding", receiver.layers[0].schedule)
    ):
        raise ValueError(f"{name} fixes the schedule and the detector's options")
    return receiver
