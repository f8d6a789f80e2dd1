"""Warns of frames that fail for a reason which the M step can name."""

import warnings

import torch
from torch import Tensor

from ..channel.observation import Observation
from ..estimation.base import MStep
from ..estimation.pilots.disturbances.causes import CAUSES, causes
from ..estimation.pilots.misfit import warn_of_misfit
from ..kernels.library import is_plainly_none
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
        self.is_suspect: Tensor | None = None  # None while no frame is
        self.last: ReceiverState | None = None

    @torch.no_grad()
    def see(self, state: ReceiverState) -> None:
        if self.last is None:
            self.is_suspect = self._first_suspects(state)
        elif self.is_suspect is not None:
            frames = slice(None) if state.frames is None else state.frames
            self.is_suspect[frames] &= self._misfits(state.observation, state.posterior)
        if self.is_suspect is not None and not self.is_suspect.any():
            self.is_suspect = None
        self.last = state

    def _first_suspects(self, state: ReceiverState) -> Tensor | None:
        """A batch that passes all its checks has none."""
        if state.passed is not None and is_plainly_none(~state.passed):
            return None
        misfits = self._misfits(self.first_estimates, self._heard(state.message))
        return misfits if state.passed is None else misfits & ~state.passed.all()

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
        if self.last is None:
            return
        misfitting = 0 if self.is_suspect is None else int(self.is_suspect.sum())
        if misfitting:
            warn_of_misfit()
        for message, count in zip(CAUSES, self._blamed(self.last), strict=True):
            if count > misfitting:
                warnings.warn(message, stacklevel=1)

    @torch.no_grad()
    def _blamed(self, last: ReceiverState) -> list[int]:
        """For each of CAUSES, the frames that fail of it."""
        if last.observation.disturbances is None or last.passed is None or last.passed.all():
            return [0] * len(CAUSES)
        fails = ~last.passed.all(1)
        if (misfits := self.is_suspect) is not None:
            fails &= ~(misfits if last.frames is None else misfits[last.frames])
        return causes(last.observation)[fails].sum(0).tolist()
