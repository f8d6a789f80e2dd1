"""Warns of frames whose samples contradict the M step's estimates in every iteration."""

import torch
from torch import Tensor

from ..channel.observation import Observation
from ..estimation.pilots.misfit import warn_of_misfit
from .parts import LayerParts
from .state import ReceiverState


class MisfitWatch:
    """It is shown the state after each layer of a receiver that started from `start`.

    The first iteration is judged by its detector alone, which has not yet heard from the decoder.
    A wrong code is therefore never blamed on the channel.
    """

    def __init__(self, parts: LayerParts, start: ReceiverState) -> None:
        self.parts = parts
        self.framing = start.framing
        self.first_estimates = start.observation
        self.is_suspect: Tensor | None = None

    @torch.no_grad()
    def see(self, state: ReceiverState) -> None:
        if self.is_suspect is None and state.passed is not None and state.passed.all():
            self.is_suspect = torch.zeros_like(state.passed[:, 0])
        elif self.is_suspect is None:
            self.is_suspect = self._misfits(self.first_estimates, self._heard(state.message))
        elif self.is_suspect.any():
            frames = slice(None) if state.frames is None else state.frames
            self.is_suspect[frames] &= self._misfits(state.observation, state.posterior)

    def _heard(self, message: Tensor) -> Tensor:
        """With the bits that a smaller QAM fixes."""
        nesting = self.framing.nesting
        return message if nesting is None else nesting.nested(nesting.own(message))

    def _misfits(self, seen: Observation, beliefs: Tensor) -> Tensor:
        assert self.parts.m_step is not None
        symbols = self.framing.soft_symbols(self.parts.detector.scheme, beliefs, seen.received)
        return self.parts.m_step.misfits(seen, symbols)

    def warn(self) -> None:
        if self.is_suspect is not None and self.is_suspect.any():
            warn_of_misfit()
