"""Gives a user's own detector the attributes that a receiver reads."""

from typing import Any

from torch import Tensor, nn

from ..channel.observation import Observation
from .base import Detector


class ForeignDetector(Detector):
    """Holds a module `(observation, prior)`, whose `modulation` is used if it has one."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__(getattr(module, "modulation", "bpsk"))
        self.module = module

    def forward(self, observation: Observation, prior: Tensor | None = None, **_: Any) -> Any:
        return self.module(observation, prior)
