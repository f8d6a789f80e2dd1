"""A receiver's layers for other users than its own, with the same learned values."""

import inspect
from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from torch import nn

from ..channel.nesting import nested_schemes
from ..estimation.pilots.channel_em import ChannelEM
from ..estimation.pilots.expansion_cache import edits_of
from ..receiver.layer import Layer
from ..receiver.watching import is_watched
from . import dmrs
from .priors import generic_prior, is_default
from .pusch import PUSCH
from .slot_code import SlotDecoder, largest_modulation, modulations_of

M = TypeVar("M", bound=nn.Module)
_MOST_KEPT = 32


class Stack(NamedTuple):
    layers: Sequence[Layer]
    modulations: Sequence[str] | None  # of the users' layers, unless all have the detector's


class Stacks:
    """Builds them, and keeps the last ones for as long as the receiver keeps its parts."""

    def __init__(self) -> None:
        self._parts: list[object] = []
        self._stacks: OrderedDict[tuple[PUSCH, ...], Stack] = OrderedDict()
        self._steps: dict[object, nn.Module] = {}

    def for_users(self, layers: Sequence[Layer], users: tuple[PUSCH, ...]) -> Stack:
        """From a receiver's `layers`, for the `users` of one allocation."""
        parts = _parts_of(layers)
        if parts != self._parts:
            self._parts = parts
            self._stacks.clear()
            self._steps.clear()
        stack = self._stacks.pop(users, None) or self._built(layers, users)
        self._stacks[users] = stack
        if len(self._stacks) > _MOST_KEPT:
            self._stacks.popitem(last=False)
        return stack

    def _built(self, layers: Sequence[Layer], users: tuple[PUSCH, ...]) -> Stack:
        needed = largest_modulation(users)
        detectors = _detectors(layers, needed)
        decoders = {
            decoder: SlotDecoder(users, len(layers), decoder.options)
            for decoder in dict.fromkeys(map(_decoder_of, layers))
        }
        own_user = _decoder_of(layers[0]).code.users[0]
        twins = []
        for layer in layers:
            twin = Layer(
                detectors[layer.detector],
                decoders[_decoder_of(layer)],
                self._m_step(layer.estimator, own_user, users[0]),
                index=layer.index,
                schedule=layer.schedule,
                m_step=layer.m_step,
            )
            twin.raw = layer.raw
            twins.append(twin)
        modulations = modulations_of(users)
        is_uniform = set(modulations) == {twins[0].parts.detector.modulation}
        return Stack(twins, None if is_uniform else modulations)

    def _m_step(self, step: nn.Module | None, own_user: PUSCH, user: PUSCH) -> nn.Module | None:
        """A default prior follows the user. Any other is the caller's choice for all users."""
        if not isinstance(step, ChannelEM) or is_watched(step) or step.prior is None:
            return step
        key = step, user.subcarrier_spacing, user.slot_symbols, dmrs.has_one_position(user)
        if key not in self._steps:
            prior = generic_prior(user, user.slot_symbols)
            follows = is_default(step.prior, own_user)
            self._steps[key] = _rebuilt(step, prior=prior) if follows else step
        return self._steps[key]


def _parts_of(layers: Sequence[Layer]) -> list[object]:
    """Whatever a stack depends on."""
    if any(type(layer) is not Layer for layer in layers):
        raise TypeError("a receiver with layers of your own serves only its users' one allocation")
    modules = dict.fromkeys(x for layer in layers for x in (layer.detector, layer.estimator) if x)
    described = [(is_watched(module), _arguments_of(module)) for module in modules]
    priors = [edits_of(module.prior) for module in modules if isinstance(module, ChannelEM)]
    return [*described, *priors, *(part for layer in layers for part in layer.children())]


def _decoder_of(layer: Layer) -> SlotDecoder:
    if not isinstance(layer.decoder, SlotDecoder):
        raise TypeError("a receiver with a decoder of your own serves only one allocation")
    return layer.decoder


def _detectors(layers: Sequence[Layer], needed: str) -> dict[nn.Module, nn.Module]:
    """Ours are built again. Weights fix the modulation, and a smaller one then nests inside."""
    given = dict.fromkeys(layer.detector for layer in layers)
    own = layers[0].parts.detector.scheme
    if own.name != needed:
        if not any(is_watched(detector) or detector.state_dict() for detector in given):
            return {detector: _rebuilt(detector, modulation=needed) for detector in given}
        uses_priors = all(layer.parts.detector.uses_priors for layer in layers)
        if own.bits < nested_schemes([needed])[0].bits or not uses_priors:
            raise ValueError(f"the detector is made for {own.name}, and cannot detect {needed}")
    return {detector: detector for detector in given}


def _arguments_of(module: nn.Module) -> dict[str, object]:
    """Those of one of ours, which keeps them as attributes."""
    if is_watched(module):
        return {}
    names = inspect.signature(type(module)).parameters
    return {name: getattr(module, name) for name in names if hasattr(module, name)}


def _rebuilt(module: M, **changes: object) -> M:
    return type(module)(**_arguments_of(module) | changes)
