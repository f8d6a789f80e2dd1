"""Warns of frames that fail for a reason which the M step can name."""

import warnings

import torch
from torch import Tensor

from ..channel.observation import Observation
from ..estimation.base import MStep
from ..estimation.pilots.disturbances.causes import CAUSES, causes
from ..estimation.pilots.misfit import warn_of_misfit
from .parts import LayerParts
from .state import ReceiverState


class MisfitWatch:
    """It is shown the state after each layer of a receiver that started from `start`.

    A frame misfits if its samples contradict the estimates in every iteration. The first is judged
    by its detector alone, which has not yet heard from the decoder. A wrong code is therefore never
    blamed on the channel. A disturbance is named if the frame fails its checks and does not misfit.
    """

    def __init__(self, parts: LayerParts, start: ReceiverState) -> None:
        self.parts = parts
        self.framing = start.framing
        self.first_estimates = start.observation
        self.is_suspect: Tensor | None = None
        self.last = start

    @torch.no_grad()
    def see(self, state: ReceiverState) -> None:
        frames = slice(None) if state.frames is None else state.frames
        if self.is_suspect is None and state.passed is not None and state.passed.all():
            self.is_suspect = torch.zeros_like(state.passed[:, 0])
        elif self.is_suspect is None:
            self.is_suspect = self._misfits(self.first_estimates, self._heard(state.message))
        elif self.is_suspect.any():
            self.is_suspect[frames] &= self._misfits(state.observation, state.posterior)
        self.last = state

    def _heard(self, message: Tensor) -> Tensor:
        """With the bits that a smaller QAM fixes."""
        nesting = self.framing.nesting
        return message if nesting is None else nesting.nested(nesting.own(message))

    def _misfits(self, seen: Observation, beliefs: Tensor) -> Tensor:
        step = self.parts.m_step
        assert step is not None
        if getattr(step.misfits, "__func__", None) is MStep.misfits:  # it reads no symbols
            return torch.zeros_like(beliefs[:, 0, 0], dtype=torch.bool)
        return step.misfits(
            seen, self.framing.soft_symbols(self.parts.detector.scheme, beliefs, seen)
        )

    def warn(self) -> None:
        """A few slots of a batch that misfits may look disturbed, so the commoner cause wins."""
        if self.is_suspect is None:
            return
        misfitting = int(self.is_suspect.sum())
        if misfitting:
            warn_of_misfit()
        for message, count in zip(CAUSES, self._blamed(self.is_suspect), strict=True):
            if count > misfitting:
                warnings.warn(message, stacklevel=1)

    @torch.no_grad()
    def _blamed(self, misfits: Tensor) -> list[int]:
        """For each of CAUSES, the frames that fail of it."""
        last = self.last
        if last.observation.disturbances is None or last.passed is None or last.passed.all():
            return [0] * len(CAUSES)
        fails = ~last.passed.all(1) & ~(misfits if last.frames is None else misfits[last.frames])
        return causes(last.observation)[fails].sum(0).tolist()
