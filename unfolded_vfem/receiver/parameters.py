"""A layer's learnable values. Each is stored as a free number, zero in the fixed receiver."""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ..estimation.pilots.expansion import DECADES
from ..support.messages import one_of

_LOG_RANGE = math.log(30.0)


def _factor(raw: Tensor) -> Tensor:
    """Within 1/30 and 30."""
    return torch.exp(_LOG_RANGE * torch.tanh(raw / _LOG_RANGE))


def _fraction(raw: Tensor) -> Tensor:
    """Within 0 and 1, by reflection at both ends.

    The fixed receiver sits at the end 0. A sigmoid never gets there, and a clamp would lose the
    gradient for good after one step beyond it.
    """
    phase = raw.remainder(2.0)
    return torch.where(phase <= 1, phase, 2 - phase)


def _rest(raw: Tensor) -> Tensor:
    """Within 0 and 1, starting at 1."""
    return 1 - _fraction(raw)


def _logarithms(raw: Tensor) -> Tensor:
    """Of factors within 1/900 and 900."""
    return 2 * _LOG_RANGE * torch.tanh(raw / _LOG_RANGE)


# name: (the group that `learn` selects it by, its map from the stored number)
KNOBS: dict[str, tuple[str, Callable[[Tensor], Tensor]]] = {
    "temperature": ("temperature", _factor),
    "sweep_temperature": ("temperature", _factor),
    "sweep_damping": ("damping", _fraction),
    "site_damping": ("damping", _factor),
    "detector_damping": ("damping", _fraction),
    "decoder_damping": ("damping", _fraction),
    "noise_damping": ("damping", _fraction),
    "channel_damping": ("damping", _fraction),
    "detector_scale": ("scale", _factor),
    "decoder_scale": ("scale", _factor),
    "feedback": ("feedback", _fraction),
    "gate_in": ("gates", _fraction),
    "gate_out": ("gates", _fraction),
    "check_scale": ("decoder", _factor),
    "check_offset": ("decoder", torch.tanh),
    "check_damping": ("decoder", _fraction),
    "carry": ("decoder", _rest),
    "error_weight": ("channel", _factor),
    "data_weight": ("channel", _factor),
    "variance_weight": ("channel", _factor),
    "message_weight": ("channel", _factor),
    "decoded_weight": ("channel", _factor),
    "prior_profile": ("prior", _logarithms),
    "prior_weight": ("prior", _factor),
}
# Of the M step's. All layers share the first, which go to its `start`; a layer applies the second.
OF_START = {"prior_profile": (2 * DECADES,), "prior_weight": ()}
OF_LAYER = ("error_weight", "message_weight", "decoded_weight")
_GATES = ("gate_in", "gate_out")  # they work as a pair
CHOICES = (
    "all",
    *dict.fromkeys(n for k, (g, _) in KNOBS.items() for n in (g, k) if n not in _GATES),
)


def chosen_knobs(learn: str | Iterable[str]) -> set[str]:
    """The knobs that these names of groups and knobs select."""
    names = [learn] if isinstance(learn, str) else list(learn)
    for name in names:
        one_of("parameter to learn", name, CHOICES)
    return {knob for knob, (group, _) in KNOBS.items() if {"all", group, knob} & set(names)}


def knob_value(name: str, raw: Tensor) -> Tensor:
    return KNOBS[name][1](raw)


def knobs_of(part: object, iteration: int) -> list[str]:
    """The values that a decoder or an M step takes by keyword, if it has a method `knobs`."""
    ask = getattr(part, "knobs", None)
    return [one_of("knob", name, KNOBS) for name in ask(iteration)] if callable(ask) else []


def values_for(part: object, iteration: int | None, knobs: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: knobs[name] for name in knobs_of(part, iteration or 0) if name in knobs}
