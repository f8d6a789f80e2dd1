"""The base of `Detector`, `Decoder` and `MStep`."""

import inspect
import sys
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from torch import nn

from ..channel.size import FrameSize
from ..support.registry import CODES, DETECTORS, M_STEPS, load
from .learnable import Learnable


class Use(NamedTuple):
    """What a simulation exposes a part to, as far as that decides whether a revision shows."""

    estimates_a_grid: bool  # the channel of an OFDM slot is unknown
    has_true_llrs: bool  # one user's on a known channel, which are never both large and wrong


class Part(nn.Module):
    """A part of a layer. It describes itself, so the receiver never asks what kind it is."""

    is_adapter = False  # of a user's plain module
    relays_state = False  # that module wraps a part whose result depends on earlier layers

    def learnables(self, iteration: int) -> Sequence[Learnable]:
        """The values that a receiver can learn for it in this iteration, counted from zero."""
        return ()

    def revisions(self, use: Use) -> Sequence[str]:
        """A word for each change since its first release that can alter its counts in this use.

        They are part of a point's key, so that old counts never mix with new ones.
        """
        return ["relays_state"] if self.relays_state else []

    def as_given(self) -> nn.Module:
        """The module that the user handed to the receiver, which this one may be adapting."""
        return self

    def knobs(self, iteration: int) -> list[str]:
        """The names of `learnables`, for users' modules that pass these on."""
        return [learnable.name for learnable in declared_by(self, iteration)]

    def working_values(self, size: FrameSize) -> float:
        """An upper estimate of the numbers that it holds at once for one frame."""
        return 0


def declared_by(module: nn.Module, iteration: int) -> list[Learnable]:
    """A module's `learnables`, which may be a list or a method of the iteration."""
    declared = getattr(module, "learnables", ())
    if inspect.ismethod(declared):
        declared = list(declared(iteration))
    listed = list(declared) if isinstance(declared, list | tuple) else [declared]
    found = [item for item in listed if isinstance(item, Learnable)]
    if found and len(found) < len(listed):
        raise TypeError(f"{type(module).__name__}.learnables must list only Learnable objects")
    return found


@cache
def package_learnables() -> dict[str, Learnable]:
    """By name, those at the top of our parts' files. This imports every part."""
    places = [
        *DETECTORS.values(),
        *(codec.decoder for codec in CODES.values()),
        *(step.place for step in M_STEPS.values()),
    ]
    modules = [sys.modules[load(place).__module__] for place in places]
    members = [member for module in modules for member in vars(module).values()]
    return {member.name: member for member in members if isinstance(member, Learnable)}
