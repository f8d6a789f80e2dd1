"""Gives a user's own detector the attributes that a receiver reads."""

from typing import Any

from torch import Tensor, nn

from ..channel.observation import Observation
from .base import Detector


class ForeignDetector(Detector):
    """Holds a module `(observation, prior)`, whose `modulation` is used if it has one."""

    takes_any_points = True

    def __init__(self, module: nn.Module) -> None:
        modulation = getattr(module, "modulation", "bpsk")
        if isinstance(modulation, str) and modulation == "points":  # from one of ours inside it
            modulation = next(m.scheme for m in module.modules() if isinstance(m, Detector))
        super().__init__(modulation)
        self.module = module

    def forward(self, observation: Observation, prior: Tensor | None = None, **_: Any) -> Any:
        return self.module(observation, prior)
