"""Additive counts of a run of frames."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..link.frames import Frames
from ..receiver.output import ReceiverOutput
from .harq import Delivery
from .measures import LARGEST, MEASURES, OPTIONAL_MEASURES
from .outcome import EstimationErrors, Outcome, Scope, wrong_bits

ROWS = tuple(name for measure in MEASURES for name in measure.sums)  # of `Counts.table`
# NaN where they were not counted. The others are then zero.
OPTIONAL_ROWS = tuple(name for measure in OPTIONAL_MEASURES for name in measure.sums)
INTEGER_ROWS = 5


@dataclass(frozen=True)
class Counts:
    frames: int
    table: np.ndarray  # float64 [len(ROWS), iterations]

    @classmethod
    def empty(cls, iterations: int) -> "Counts":
        return cls(0, np.zeros((len(ROWS), iterations)))

    def __getitem__(self, row: str) -> np.ndarray:
        return self.table[ROWS.index(row)]

    def __add__(self, other: "Counts") -> "Counts":
        table = self.table + other.table
        table[ROWS.index(LARGEST)] = np.maximum(self[LARGEST], other[LARGEST])
        return Counts(self.frames + other.frames, table)


def tally(
    results: Iterable[ReceiverOutput],
    scope: Scope,
    frames: Frames,
    delivery: Delivery | None,
    information: Sequence[Tensor] = (),
) -> Counts:
    """Of each iteration's `results` on one batch, and any `information` of the same iterations."""
    measures = [measure for measure in MEASURES if measure.applies(scope)]
    sent = frames.bits[:, scope.users]
    misses = EstimationErrors(frames.truth)
    terms = {}
    for iteration, result in enumerate(results):
        wrong = wrong_bits(result.info[:, scope.users], sent, scope.block_bits)
        carried = information[iteration] if information else None
        outcome = Outcome(scope, frames, result, wrong, misses, delivery, carried)
        for measure in measures:
            for name, term in zip(measure.sums, measure.terms(outcome), strict=False):
                terms[name, iteration] = term
    by_frame = torch.stack(list(terms.values())).cpu().numpy()  # one wait for the device
    counts = Counts(len(sent), Counts.empty(iteration + 1).table)
    counts.table[-len(OPTIONAL_ROWS) :] = np.nan
    for (name, iteration), values in zip(terms, by_frame, strict=True):
        counts[name][iteration] = values.max() if name == LARGEST else values.sum()
    return counts
