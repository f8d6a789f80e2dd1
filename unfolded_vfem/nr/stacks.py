"""A receiver's layers for other users than its own, with the same learned values."""

import inspect
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, TypeVar, cast

import torch
from torch import nn

from ..channel.nesting import nested_schemes
from ..estimation.pilots.channel_em import ChannelEM
from ..estimation.pilots.prior import edits_of
from ..receiver.layer import Layer
from ..receiver.parts import LayerModules
from ..receiver.watching import is_users, is_watched
from . import dmrs
from .priors import generic_prior, is_default
from .pusch import PUSCH
from .slot_code import SlotDecoder, largest_modulation, modulations_of
from .transport import TransportBlock

M = TypeVar("M", bound=nn.Module)
_MOST_KEPT = 128


class Stack(NamedTuple):
    layers: Sequence[Layer]
    modulations: Sequence[str] | None  # of the users' layers, unless all have the detector's
    is_ours: bool  # no module of a user's class sees the observations

    @classmethod
    def of(cls, layers: Sequence[Layer], modulations: Sequence[str] | None) -> "Stack":
        if any(type(layer) is not Layer for layer in layers):
            return cls(layers, modulations, is_ours=False)
        modules = [inner for part in _observing_parts(layers) for inner in part.modules()]
        return cls(layers, modulations, is_ours=not any(is_users(type(x)) for x in modules))


class _Shape(NamedTuple):
    """All that a stack needs to know of some users. `Passes` brings their scrambling."""

    codes: tuple[TransportBlock, ...]
    symbols: tuple[int, ...]
    prior: tuple[float, int, bool]

    @classmethod
    def of(cls, users: Sequence[PUSCH]) -> "_Shape":
        codes = tuple(user.code.unscrambled for user in users)
        return cls(codes, tuple(len(user.symbol_range) for user in users), _prior_key(users[0]))


@dataclass(frozen=True)
class _DecoderPlan:
    codes: tuple[TransportBlock, ...]
    passes: int
    options: tuple[tuple[str, object], ...]
    users: tuple[PUSCH, ...] = field(compare=False)  # any who have those codes

    @classmethod
    def of(cls, users: tuple[PUSCH, ...], passes: int, model: SlotDecoder) -> "_DecoderPlan":
        codes = tuple(user.code.unscrambled for user in users)
        return cls(codes, passes, tuple(sorted(model.options.items())), users)


@lru_cache(maxsize=_MOST_KEPT)
def _shared_decoder(plan: _DecoderPlan) -> SlotDecoder:
    """It has no state, and no caller sees it, so all receivers share it."""
    return SlotDecoder(plan.users, plan.passes, dict(plan.options))


def _prior_key(user: PUSCH) -> tuple[float, int, bool]:
    return user.subcarrier_spacing, user.slot_symbols, dmrs.has_one_position(user)


class Stacks:
    """Builds them, and keeps the last ones for as long as the receiver keeps its parts."""

    def __init__(self) -> None:
        self._parts: list[object] = []
        self._stacks: OrderedDict[_Shape, Stack] = OrderedDict()
        self._steps: dict[object, nn.Module] = {}
        self._detectors: dict[str, dict[nn.Module, nn.Module]] = {}

    def source(
        self, own: Stack, own_users: tuple[PUSCH, ...]
    ) -> Callable[[tuple[PUSCH, ...]], Stack]:
        """From a receiver's `own` stack: what gives that of any users who share an allocation."""
        is_checked = False

        def for_users(users: tuple[PUSCH, ...]) -> Stack:
            nonlocal is_checked
            if users == own_users:
                return own
            shape = _Shape.of(users)
            if len(users) == len(own_users) and shape == _Shape.of(own_users):
                return own
            if not is_checked:
                self._forget_if_changed(_parts_of(own.layers))
                is_checked = True
            stack = self._stacks.pop(shape, None) or self._built(own.layers, users)
            self._stacks[shape] = stack
            if len(self._stacks) > _MOST_KEPT:
                self._stacks.popitem(last=False)
            return stack

        return for_users

    def _forget_if_changed(self, parts: list[object]) -> None:
        if parts != self._parts:
            self._parts = parts
            self._stacks.clear()
            self._steps.clear()
            self._detectors.clear()

    def _built(self, layers: Sequence[Layer], users: tuple[PUSCH, ...]) -> Stack:
        needed = largest_modulation(users)
        if needed not in self._detectors:
            self._detectors[needed] = _detectors(layers, needed)
        detectors = self._detectors[needed]
        given = [layer.parts.given for layer in layers]
        decoders = {
            decoder: _shared_decoder(_DecoderPlan.of(users, len(layers), _checked(decoder)))
            for decoder in dict.fromkeys(each.decoder for each in given)
        }
        own_user = _checked(given[0].decoder).code.users[0]
        steps = {
            step: self._m_step(step, own_user, users[0])
            for step in dict.fromkeys(each.estimator for each in given)
        }
        twins = [
            layer.with_alike(LayerModules(detectors[detector], decoders[decoder], steps[step]))
            for layer, (detector, decoder, step) in zip(layers, given, strict=True)
        ]
        modulations = modulations_of(users)
        is_uniform = set(modulations) == {twins[0].parts.detector.modulation}
        return Stack.of(twins, None if is_uniform else modulations)

    def _m_step(self, step: nn.Module | None, own_user: PUSCH, user: PUSCH) -> nn.Module | None:
        """A default prior follows the user. Any other is the caller's choice for all users."""
        if not isinstance(step, ChannelEM) or is_watched(step) or step.prior is None:
            return step
        key = step, _prior_key(user)
        if key not in self._steps:
            prior = generic_prior(user, user.slot_symbols)
            follows = is_default(step.prior, own_user)
            self._steps[key] = _rebuilt(step, prior=prior) if follows else step
        return self._steps[key]


def _observing_parts(layers: Sequence[Layer]) -> list[nn.Module]:
    given = [layer.parts.given for layer in layers]
    parts = dict.fromkeys(part for each in given for part in (each.detector, each.estimator))
    return [part for part in parts if part is not None]


def _parts_of(layers: Sequence[Layer]) -> list[object]:
    """Whatever a stack depends on."""
    if torch.compiler.is_exporting():
        raise ValueError("torch.export takes a receiver of one allocation; export one for each")
    if any(type(layer) is not Layer for layer in layers):
        raise TypeError("a receiver with layers of your own serves only its users' one allocation")
    modules = _observing_parts(layers)
    described = [(is_watched(module), _arguments_of(module)) for module in modules]
    priors = [edits_of(module.prior) for module in modules if isinstance(module, ChannelEM)]
    return [*described, *priors, *((layer.parts.given, layer.raw) for layer in layers)]


def _checked(decoder: nn.Module) -> SlotDecoder:
    if not isinstance(decoder, SlotDecoder):
        raise TypeError("a receiver with a decoder of your own serves only one allocation")
    return decoder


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
    names = _argument_names(cast(Hashable, type(module)))
    return {name: getattr(module, name) for name in names if hasattr(module, name)}


@lru_cache(maxsize=64)
def _argument_names(kind: type) -> list[str]:
    return list(inspect.signature(kind).parameters)


def _rebuilt(module: M, **changes: object) -> M:
    return type(module)(**_arguments_of(module) | changes)
