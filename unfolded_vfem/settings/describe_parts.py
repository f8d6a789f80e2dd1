"""The settings that would build one layer's detector, decoder or M step."""

import inspect
from collections.abc import Mapping
from typing import NamedTuple

from torch import nn

from ..channel.modulation import Constellation
from ..coding.codewords import Codewords, SpreadCode
from ..coding.plain import as_decoder
from ..detectors.ep import EP
from ..estimation.chain import Chain
from ..estimation.noise import NoiseEM
from ..nr.slot_code import SlotDecoder
from ..receiver.layer import Layer
from ..support.hashing import frozen
from ..support.registry import CODES, DETECTORS, PILOT_ESTIMATORS, name_in
from . import codes, slots
from .parse import Given
from .schema import CODE_SETTINGS
from .values import Options


class PartDescription(NamedTuple):
    given: Given
    module: nn.Module | None  # the part, or None for a layer without an M step
    own: nn.Module | None  # what no name of ours stands for, and so must be handed over


def is_plain(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)


def _arguments(thing: object, *, without: tuple[str, ...] = ()) -> dict[str, object]:
    """Its constructor's plain arguments that are off their defaults, from like-named attributes."""
    arguments = {}
    for name, parameter in inspect.signature(type(thing)).parameters.items():
        value = getattr(thing, name, thing)
        if name not in without and is_plain(value) and value != parameter.default:
            arguments[name] = frozen(value)
    return arguments


def _options(arguments: Mapping[str, object]) -> Options:
    return tuple(sorted(arguments.items()))


def _class_path(module: nn.Module) -> str:
    return f"{type(module).__module__}:{type(module).__name__}"


def describe_detector(layer: Layer) -> PartDescription:
    part = layer.parts.detector
    detector = part.as_given()
    given: Given = {"modulation": part.modulation}
    if isinstance(part.scheme, Constellation):
        given["points"] = tuple(x if x.imag else x.real for x in part.scheme.points.tolist())
    if any(isinstance(inner, NoiseEM) and inner.plain_residual for inner in layer.modules()):
        return PartDescription(given | {"detector": "alexander-grant-reed"}, detector, None)
    name = name_in(DETECTORS, type(detector))
    if type(detector) is EP and detector.denoiser is not None:  # no setting names a denoiser
        name = None
    options = _arguments(detector, without=("modulation",))
    given["detector"] = name or _class_path(detector)
    given["sweeps"] = options.pop("sweeps", None)
    given["detector_options"] = _options(options)
    return PartDescription(given, detector, None if name else detector)


def describe_decoder(decoder: nn.Module, *, by_name: bool = True) -> PartDescription:
    """Without `by_name`, even one of ours is described as a user's class is."""
    if type(decoder) is SlotDecoder:
        given = slots.settings_of(decoder.code.users)
        return PartDescription(
            given | {"decoder_options": _options(decoder.options)}, decoder, None
        )
    if type(decoder) is Codewords:
        inner = describe_decoder(decoder.decoder, by_name=by_name)
        sizes = {"codewords": decoder.count, "streams": decoder.streams}
        return PartDescription(inner.given | sizes, decoder, inner.own)
    name = name_in({name: codec.decoder for name, codec in CODES.items()}, type(decoder))
    arguments = _arguments(decoder)
    if name is None or not by_name:
        given = _sizes_of_own(decoder)
        given |= {
            key: arguments.pop(key) for key in ("info_bits", "coded_bits") if key in arguments
        }
        given |= {"code": _class_path(decoder), "decoder_options": _options(arguments)}
        return PartDescription(given, decoder, decoder)
    fixed = codes.settings_of(decoder.code)
    if fixed is not None:
        return PartDescription(fixed | {"decoder_options": _options(arguments)}, decoder, None)
    if CODES[name].code is not None:
        arguments |= _arguments(decoder.code)
    given = {key: arguments.pop(key) for key in CODE_SETTINGS if key in arguments}
    given |= {"code": name, "decoder_options": _options(arguments)}
    return PartDescription(given, decoder, None)


def _sizes_of_own(decoder: nn.Module) -> Given:
    """What the code of a user's decoder says of the link."""
    code = as_decoder(decoder).outer_code()
    given: Given = {}
    if isinstance(code, SpreadCode) and (code.streams > 1 or not hasattr(decoder, "code")):
        given = {"codewords": code.count, "streams": code.streams}
        code = code.inner
    info_bits = getattr(code, "info_bits", None)
    return given | {"info_bits": info_bits} if isinstance(info_bits, int) else given


def describe_estimate(step: nn.Module | None) -> PartDescription:
    if step is None or isinstance(step, Chain):
        # A named step has no state, so it does not matter which layers share one.
        return PartDescription({"estimate": "none" if step is None else step.name}, None, None)
    name = name_in(PILOT_ESTIMATORS, type(step))
    given = {"estimate": name or _class_path(step), "estimate_options": _options(_arguments(step))}
    is_named = name is not None and getattr(step, "prior", None) is None
    return PartDescription(given, step, None if is_named else step)
