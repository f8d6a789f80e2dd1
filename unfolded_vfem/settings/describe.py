"""The way back: the settings that would build a receiver object."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import nn

from ..channel.modulation import Constellation
from ..coding.codewords import Codewords
from ..estimation.chain import Chain
from ..estimation.noise import NoiseEM
from ..receiver.layer import Layer
from ..receiver.turbo import TurboReceiver
from ..support.registry import CODES, DETECTORS, PILOT_ESTIMATORS, load
from . import codes
from .build import Parts
from .parse import Given
from .schema import CODE_SETTINGS, FIELDS

_LINK_OF_CODE = set(CODE_SETTINGS) - {"info_bits"}


class Description(NamedTuple):
    given: Given
    parts: Parts  # those that no name of ours stands for


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def _arguments(thing: Any, *, without: tuple[str, ...] = ()) -> dict[str, Any]:
    """Its constructor's plain arguments that are off their defaults, from like-named attributes."""
    return {
        name: _frozen(value)
        for name, parameter in inspect.signature(type(thing)).parameters.items()
        if name not in without and _is_plain(value := getattr(thing, name, thing))
        if value != parameter.default
    }


def _options(arguments: Mapping[str, Any]) -> tuple[tuple[str, Any], ...]:
    return tuple(sorted(arguments.items()))


def _class_path(module: nn.Module) -> str:
    return f"{type(module).__module__}:{type(module).__name__}"


def _name_in(table: Mapping[str, str], module: nn.Module) -> str | None:
    return next((name for name, place in table.items() if type(module) is load(place)), None)


def _detector(layer: Layer) -> tuple[Given, nn.Module | None]:
    held = layer.parts.detector
    detector = held.as_given()
    given: Given = {"modulation": held.modulation}
    if isinstance(held.scheme, Constellation):
        given["points"] = tuple(x if x.imag else x.real for x in held.scheme.points.tolist())
    if any(isinstance(part, NoiseEM) and part.plain_residual for part in layer.modules()):
        return given | {"detector": "alexander-grant-reed"}, None
    name = _name_in(DETECTORS, detector)
    options = _arguments(detector, without=("modulation",))
    given |= {"detector": name or _class_path(detector), "sweeps": options.pop("sweeps", None)}
    return given | {"detector_options": _options(options)}, None if name else detector


def _decoder(decoder: nn.Module) -> tuple[Given, nn.Module | None]:
    if type(decoder) is Codewords:
        inner, foreign = _decoder(decoder.decoder)
        return inner | {"codewords": decoder.count, "streams": decoder.streams}, foreign
    name = _name_in({name: codec.decoder for name, codec in CODES.items()}, decoder)
    arguments = _arguments(decoder)
    if name is not None and (fixed := codes.settings_of(decoder.code)) is not None:
        return fixed | {"decoder_options": _options(arguments)}, None
    if name is not None and CODES[name].code is not None:
        arguments |= _arguments(decoder.code)
    own = CODE_SETTINGS if name else ("info_bits", "coded_bits")
    given = {key: arguments.pop(key) for key in own if key in arguments}
    given |= {"code": name or _class_path(decoder), "decoder_options": _options(arguments)}
    return given, None if name else decoder


def _estimate(step: nn.Module | None) -> tuple[Given, nn.Module | None]:
    if step is None or isinstance(step, Chain):
        return {"estimate": "none" if step is None else step.name}, None
    name = _name_in(PILOT_ESTIMATORS, step)
    options = _options(_arguments(step))
    given = {"estimate": name or _class_path(step), "estimate_options": options}
    return given, None if name and getattr(step, "prior", None) is None else step


def _framing(receiver: TurboReceiver) -> Given:
    """What the receiver's interleaver and codeword length say of the link."""
    given: Given = {}
    length = receiver.coded_bits
    if receiver.interleaver is not None:
        order = receiver.interleaver.permutation
        length = length or order.shape[-1]
        rows = order.reshape(-1, order.shape[-1])
        if order.dim() < 3 or len(order) == 1:  # else it belongs to one batch, not to a link
            given["interleaver"] = _frozen(rows.tolist())
            given |= {"users": len(rows)} if len(rows) > 1 else {}
    code = getattr(decoder := receiver.layers[0].decoder, "code", None)
    if length and isinstance(decoder, Codewords):
        code = decoder.code.inner
        length = length * decoder.streams // decoder.count
    if length and hasattr(code, "info_length"):
        given["info_bits"] = code.info_length(length)  # type: ignore[union-attr]
    return given


def find_receiver(model: nn.Module) -> TurboReceiver:
    """`model`, or the receiver inside it."""
    modules = model.modules() if isinstance(model, nn.Module) else ()
    found = next((module for module in modules if isinstance(module, TurboReceiver)), None)
    if found is None:
        kind = type(model).__name__
        raise TypeError(f"expected a TurboReceiver, or a module that holds one, got {kind}")
    return found


def describe(receiver: TurboReceiver) -> Description:
    """The receiver's settings, on top of those of any link that it was trained on."""
    layer: Layer = receiver.layers[0]
    detector = _detector(layer)
    decoder = _decoder(layer.decoder)
    estimate = _estimate(layer.estimator)
    given = {k: v for k, v in (receiver.trained_on or {}).items() if k not in _LINK_OF_CODE}
    given |= detector[0] | decoder[0] | estimate[0] | _framing(receiver)
    given |= {
        "schedule": layer.schedule,
        "iterations": len(receiver.layers),
        "m_step": layer.m_step,
        "early_exit": receiver.early_exit,
        "learn": receiver.learn,
        "share": receiver.share,
    }
    changed = {key: value for key, value in given.items() if value != FIELDS[key].default}
    changed |= {"estimate": given["estimate"]}  # a link with pilots has another default
    return Description(changed, Parts(detector[1], decoder[1], estimate[1]))


def is_uniform(receiver: nn.Module) -> bool:
    """Whether it is as its constructor left it, but for weights, so that settings describe it."""
    if type(receiver) is not TurboReceiver:
        return False
    first = receiver.layers[0]
    same = ("detector", "decoder", "estimator", "schedule", "m_step")
    return all(
        type(layer) is Layer
        and layer.index == index
        and all(getattr(layer, name) == getattr(first, name) for name in same)
        for index, layer in enumerate(receiver.layers)
    )


def under(description: Description, given: Given) -> Given:
    """`given` on top of a receiver's description, which it must not contradict."""
    for key, value in given.items():
        name = key.partition(".")[0]
        group = FIELDS[name].metadata["group"] if name in FIELDS else "link"
        is_fixed = group in ("receiver", "training") or name in (*_LINK_OF_CODE, "octal")
        own = description.given.get(name, FIELDS[name].default if name in FIELDS else None)
        if is_fixed and value != own:
            raise ValueError(f"the receiver object decides `{name}`; leave that setting out")
    layers = dict(given)
    if "scenario" in layers:  # it replaces the link, but not the receiver's code
        kept = {*CODE_SETTINGS, "interleaver"}
        own = {name: description.given.get(name, FIELDS[name].default) for name in kept}
        layers = own | layers
    return layers
