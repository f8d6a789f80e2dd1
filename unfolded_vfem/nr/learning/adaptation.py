"""Learns from decoded slots, and keeps only what does better on slots that it has held out."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import nn

from ...kernels.checks import NotFinite
from ...parts.modes import evaluating
from ...support.messages import counted
from ..recorded import Recorded
from .decoded import Decoded, PassesOf, decoded, decoded_again, held_out, with_known_blocks
from .snapshot import Snapshot


class Learner(Protocol):
    measure: str  # what its judge gives; less is better
    needs_proof: bool  # it has no prior that would make it safe on few slots

    def learn(self, parts: Sequence[Decoded]) -> None: ...

    def judge(self, parts: Sequence[Decoded]) -> Callable[[], float]:
        """It measures these slots with the parameters as they are when it is called."""


@dataclass(frozen=True)
class Trial:
    """How one kind of learning did on the held-out slots.

    It has their error `before` and `after`, which is NaN if none of their blocks is known, the
    blocks that fail their CRC as `failures_before` and `failures_after`, and whether it `is_kept`.
    """

    measure: str
    before: float
    after: float
    failures_before: int
    failures_after: int
    is_kept: bool

    def __str__(self) -> str:
        return (
            f"{'kept' if self.is_kept else 'taken back'}; {self.measure} {self.before:.4g} -> "
            f"{self.after:.4g}, failed blocks {self.failures_before} -> {self.failures_after}"
        )


@dataclass(frozen=True)
class Adaptation:
    """What `PUSCHReceiver.adapt` has used and gained. Printing it tells all."""

    blocks: int
    """In the slots that it was given."""
    passed: int
    """Of those, before any learning."""
    held_out: int
    """Of those, whether they passed or not."""
    trials: dict[str, Trial]
    """For "amplifiers", and for "parts": the values and the networks."""

    @property
    def is_changed(self) -> bool:
        return any(trial.is_kept for trial in self.trials.values())

    def __str__(self) -> str:
        used = f"{self.passed} of {counted(self.blocks, 'block')} passed the CRC"
        if not self.trials:
            return f"{used}, so nothing was learned"
        trials = [f"{name}: {trial}" for name, trial in self.trials.items()]
        return "\n".join([f"{used}, and {self.held_out} were held out", *trials])


def adapted(
    model: nn.Module,
    learners: dict[str, Learner],
    recorded: Sequence[Recorded],
    passes_of: PassesOf,
) -> Adaptation:
    """The `learners` take turns on the `model`, which holds all that they may change."""
    with _safely(model):
        parts = [decoded(each, passes_of) for each in recorded]
        blocks = sum(part.crc_ok.numel() for part in parts)
        passed = blocks - _failures(parts)
        if not passed:
            return Adaptation(blocks, 0, 0, {})
        lessons, held = held_out(parts)
        trials: dict[str, Trial] = {}
        for name, learner in learners.items():
            if any(trial.is_kept for trial in trials.values()):
                lessons = decoded_again(lessons, passes_of)
            trials[name], held = _tried(model, learner, lessons, held, passes_of)
    return Adaptation(blocks, passed, sum(part.crc_ok.numel() for part in held), trials)


@contextmanager
def _safely(model: nn.Module) -> Iterator[None]:
    """In evaluation mode, with gradients. After an error or an interrupt, nothing has changed."""
    start = Snapshot(model)
    try:
        with torch.enable_grad(), evaluating(model):
            yield
    except BaseException:
        start.restore()
        raise


def _tried(
    model: nn.Module,
    learner: Learner,
    lessons: Sequence[Decoded],
    held: list[Decoded],
    passes_of: PassesOf,
) -> tuple[Trial, list[Decoded]]:
    """Also the `held` slots, as the model decodes them in the end."""
    old = Snapshot(model)
    learner.learn(lessons)
    new = Snapshot(model)
    try:
        again = decoded_again(held, passes_of)
    except NotFinite:
        again = [part._replace(crc_ok=torch.zeros_like(part.crc_ok)) for part in held]
    known = with_known_blocks(again)
    judge = learner.judge(known) if known else lambda: math.nan
    after = _measured(judge)
    old.restore()
    before = _measured(judge)
    is_better = after < before or (math.isnan(before) and not learner.needs_proof)
    is_kept = is_better and not new.is_current() and not _loses_blocks(held, again)
    if is_kept:
        new.restore()
    trial = Trial(learner.measure, before, after, _failures(held), _failures(again), is_kept)
    return trial, again if is_kept else held


def _measured(judge: Callable[[], float]) -> float:
    try:
        return judge()
    except NotFinite:
        return math.inf


def _failures(parts: Sequence[Decoded]) -> int:
    return sum(int(part.crc_ok.logical_not().sum()) for part in parts)


def _loses_blocks(before: Sequence[Decoded], after: Sequence[Decoded]) -> bool:
    """More than chance would: any change makes some blocks pass and others fail."""
    pairs = zip(before, after, strict=True)
    changed = sum(int((old.crc_ok != new.crc_ok).sum()) for old, new in pairs)
    return _failures(after) - _failures(before) > math.sqrt(changed)
