"""A frame's random numbers."""

import itertools
from enum import IntEnum

import torch
from torch import Tensor

from ..kernels.random.op import FrameRandom


class Stream(IntEnum):
    """The numbers fix the released frames. A new effect is a stage, which needs none."""

    BITS = 0
    ORDER = 1
    NOISE = 2
    AMPLITUDE_ERROR = 3
    CHANNEL_ERROR = 4
    EBN0 = 5
    TIMING_OFFSETS = 6
    CARRIER_OFFSETS = 7
    PHASE_NOISE = 8
    GAINS = 10
    DELAYS = 11
    FIRST_OF_DRAWS = 100


class Draws:
    """Random numbers for a batch of `frames` frames. Each call gives new ones, [frames, *shape].

    A frame gets the same numbers whichever batch, thread or process draws it.
    """

    def __init__(self, random: FrameRandom, precision: torch.dtype) -> None:
        self.frames = random.frames
        self.device = random.device
        self._random = random
        self._precision = precision
        self._streams = itertools.count(Stream.FIRST_OF_DRAWS)

    def normal(self, *shape: int) -> Tensor:
        """Real Gaussians of variance one."""
        return self._random.normal(next(self._streams), *shape, dtype=self._precision)

    def complex_normal(self, *shape: int) -> Tensor:
        """Circular complex Gaussians of power one."""
        return self._random.normal(next(self._streams), *shape, dtype=self._precision.to_complex())

    def uniform(self, *shape: int) -> Tensor:
        """Between zero and one."""
        return self._random.uniform(next(self._streams), *shape).to(self._precision)
