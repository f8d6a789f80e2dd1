"""What a receiver scores on a batch."""

import math
from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..kernels.precision import full_precision
from ..link.frames import Frames
from ..receiver.cross_entropy import detector_entropy
from ..receiver.driver import Checked
from ..receiver.layer import Layer
from ..receiver.state import ReceiverState
from ..settings.describe import driver_of
from .batches import Example
from .losses import LOSSES

Criterion = str | Callable[[ReceiverState, Frames], Tensor]
MEASURES = ("loss", "BER", "BLER")
_LEAST_LOSS = 1e-5


class Score(NamedTuple):
    loss: Tensor
    ber: Tensor  # of the last layer; NaN without bits
    crc_failures: Tensor  # their share of a recording's blocks, and else NaN

    def comparable(self) -> dict[str, Tensor]:
        """By the names of MEASURES. Where CRCs give the labels, each receiver's loss has others."""
        if self.crc_failures.isnan():
            return {"loss": self.loss, "BER": self.ber}
        if self.ber.isnan():
            return {"BLER": self.crc_failures}
        return dict(zip(MEASURES, self, strict=True))


class Objective(NamedTuple):
    criterion: Criterion
    has_all_layers: bool  # or only the last

    def mean_score(
        self, model: nn.Module, examples: Sequence[Example], cuts: Container[int]
    ) -> Score:
        """Each example counts by its frames. Gradients stop after the layers `cuts`."""
        if len(examples) == 1:
            return self.score(model, examples[0], cuts)
        scores = [self.score(model, example, cuts) for example in examples]
        counts = scores[0].loss.new_tensor([example.size for example in examples])
        return Score._make(
            torch.stack(x) @ counts / counts.sum() for x in zip(*scores, strict=True)
        )

    def score(self, model: nn.Module, example: Example, cuts: Container[int]) -> Score:
        driver = driver_of(model)
        sent, frames = example
        states = list(driver.states(sent, gradient_cuts=cuts))
        last = states[-1][1]
        assert last.info is not None
        if frames.bits is not None and frames.bits.shape != last.info.shape:
            raise ValueError(
                f"bits must have shape {list(last.info.shape)}, got {list(frames.bits.shape)}"
            )
        checked = driver.checked(sent, last)
        objective = self
        if checked is not None and frames.bits is None and self.criterion == "info":
            # Blocks that pass have no errors, so only the detector's LLRs of them can teach.
            objective = self._replace(criterion="detector")
        # The last detector alone would be rewarded for hearing its own LLRs again.
        counted = (
            states if self.has_all_layers or objective.criterion == "detector" else states[-1:]
        )
        loss = torch.stack([objective._loss(*each, frames, checked) for each in counted]).mean()
        unknown = loss.detach() * math.nan
        return Score(
            loss,
            unknown if frames.bits is None else ((last.info < 0) != frames.bits).to(loss).mean(),
            unknown if checked is None else checked.crc_ok.logical_not().to(loss).mean(),
        )

    def _loss(
        self, layer: Layer, state: ReceiverState, frames: Frames, checked: Checked | None
    ) -> Tensor:
        if callable(self.criterion):
            return self.criterion(state, frames)
        with full_precision(state.prior.device):
            if frames.bits is not None or self.criterion == "free-energy":
                loss = LOSSES[self.criterion](layer, state, frames)
            elif checked is not None and self.criterion == "detector":
                loss = detector_entropy(state, checked.coded, checked.is_known)
            else:
                hint = "" if checked is None else "; without them, use loss='detector'"
                raise ValueError(f"the loss {self.criterion!r} needs `bits` in each batch{hint}")
        if self.criterion in ("free-energy", "root-entropy"):
            return loss
        # Error losses span decades; their logarithm gives every layer and batch a like say.
        return (loss + _LEAST_LOSS).log()
