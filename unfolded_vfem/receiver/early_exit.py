"""Drops converged frames from the batch."""

from typing import Any

import torch
from torch import Tensor

from .schedules import State


def _select(state: State, frames: Tensor) -> State:
    chosen: dict[str, Any] = {
        "given": state.given._select(frames),
        "current": state.current._select(frames),
    }
    for name, value in state._asdict().items():
        if (
            isinstance(value, Tensor) and value.dim() == 3
        ):  # a shorter interleaver serves all frames
            chosen[name] = value[frames]
    return state._replace(**chosen)


class EarlyExit:
    """A frame has converged when an iteration changes none of its decisions."""

    def __init__(self) -> None:
        self.results: tuple[Any, ...] = ()
        self.active: Any = None
        self.decisions: Any = None
        self.all_done = False

    def advance(self, state: State, results: tuple[Any, ...]) -> tuple[State, tuple[Any, ...]]:
        """The state of the frames that go on, and the results of all frames."""
        assert state.info is not None
        decisions = state.info < 0
        if self.active is None:
            self.active = torch.arange(len(decisions), device=decisions.device)
        else:
            pairs = zip(self.results, results, strict=True)
            results = tuple(
                None if new is None else old.index_copy(0, self.active, new) for old, new in pairs
            )
            going = (decisions != self.decisions).flatten(1).any(1).nonzero().squeeze(1)
            self.all_done = len(going) == 0
            if len(going) < len(decisions):
                state, decisions, self.active = (
                    _select(state, going),
                    decisions[going],
                    self.active[going],
                )
        self.results, self.decisions = results, decisions
        return state, results
