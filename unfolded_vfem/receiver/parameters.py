"""Gives the layers a parameter for each value that is to be learned, and that can matter."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import nn

from ..parts.base import package_learnables
from ..parts.learnable import Learnable
from ..support.messages import one_of
from .iteration import (
    CHANNEL_DAMPING,
    DECODER_DAMPING,
    DECODER_SCALE,
    DETECTOR_DAMPING,
    DETECTOR_SCALE,
    FEEDBACK,
    NOISE_DAMPING,
    TEMPERATURE,
)
from .layer import Layer

ONLY_WEIGHTS = "weights"  # selects no value, so a recipe trains only the modules' own weights


class _Stack(NamedTuple):
    """What lets one layer's result reach the next, anywhere in the receiver."""

    uses_priors: bool
    has_m_step: bool


def _words(learnable: Learnable) -> list[str]:
    """Those that select it."""
    groups = ["all" if learnable.in_all else None, learnable.group]
    return [*filter(None, groups), learnable.name]


def _check_words(learn: Sequence[str], layers: Sequence[Layer]) -> None:
    """A word must select a value of this receiver, or of another made from our parts."""
    declared = [each.learnable for layer in layers for each in layer.parts.declared.values()]
    known = [word for learnable in declared for word in _words(learnable)]
    known.append(ONLY_WEIGHTS)
    if any(word not in known for word in learn):
        known += [word for each in package_learnables().values() for word in _words(each)]
    for word in learn:
        one_of("parameter to learn", word, list(dict.fromkeys(known)))


def _useful(layer: Layer, stack: _Stack, *, is_last: bool) -> list[Learnable]:
    """The layer's values that can change the receiver's last LLRs."""
    parts = layer.parts
    is_iterative = stack.uses_priors or stack.has_m_step
    if not (is_iterative or is_last or parts.decoder.memory_kind):
        return []
    useful = [TEMPERATURE, DETECTOR_SCALE]
    if is_iterative and layer.index > 0:
        useful.append(DETECTOR_DAMPING)
    if stack.uses_priors and (not is_last or layer.schedule == "sequential"):
        useful += [DECODER_SCALE, FEEDBACK]
        if layer.index > 0:
            useful.append(DECODER_DAMPING)
    are_estimates_used = not is_last or layer.m_step == "user"
    for learnable in parts.declared_by("M step"):
        if are_estimates_used or learnable.used_by in ("start", "for_detection"):
            useful.append(learnable)
    if are_estimates_used and parts.m_step is not None and parts.m_step.refines:
        if "noise" in parts.estimates:
            useful.append(NOISE_DAMPING)
        if parts.estimates & {"amplitudes", "channel"}:
            useful.append(CHANNEL_DAMPING)
    return [*useful, *parts.declared_by("decoder"), *parts.declared_by("detector")]


def add_parameters(layers: Sequence[Layer], learn: Sequence[str], *, share: bool) -> None:
    """Each starts at zero, where the receiver is the fixed one."""
    if not learn:
        return
    _check_words(learn, layers)
    stack = _Stack(
        uses_priors=any(layer.parts.detector.uses_priors for layer in layers),
        has_m_step=any(layer.parts.m_step is not None for layer in layers),
    )
    shared: dict[Learnable, nn.Parameter] = {}
    for layer in layers:
        for learnable in _useful(layer, stack, is_last=layer is layers[-1]):
            if any(word in learn for word in _words(learnable)):
                parameter = nn.Parameter(torch.zeros(learnable.shape))
                if share or learnable.used_by == "start":
                    parameter = shared.setdefault(learnable, parameter)
                layer.raw[learnable.name] = parameter
