"""Runs the layers, and drops finished frames from the batch."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from torch import Tensor, nn

from ..kernels.library import has_values
from .layer import starting_layer
from .misfit import MisfitWatch
from .state import ReceiverState

T = TypeVar("T")


def running_results(
    layers: Sequence[nn.Module],
    state: ReceiverState,
    summarise: Callable[[ReceiverState], T],
    merge: Callable[[T, T, Tensor], T],
    *,
    early_exit: bool,
) -> Iterator[T]:
    """Each layer's results for all frames. Those of a finished frame are repeated.

    A frame is finished once all its users have passed their decoder's checks, or with `early_exit`
    once a layer changes none of its decisions.

    Args:
        merge: puts the results of some frames, with these indices, into those of all.
    """
    if early_exit and not has_values(state.prior):
        raise ValueError("early_exit depends on values, so it cannot be compiled or transformed")
    state = replace(state, frames=None)
    watch = _misfit_watch(layers, state)
    results: T | None = None
    going: Tensor | None = None
    for layer in layers:
        if going is None or len(going):
            state = state if going is None else state.select(going)
            state = state.settled()
            before = state.info if early_exit else None
            state = layer(state)
            if watch is not None:
                watch.see(state)
            if results is None or state.frames is None:
                results = summarise(state)
            else:
                results = merge(results, summarise(state), state.frames)
            going = _unfinished(state, before)
        assert results is not None
        yield results
    if watch is not None:
        watch.warn()


def _misfit_watch(layers: Sequence[nn.Module], start: ReceiverState) -> MisfitWatch | None:
    """None unless a channel is estimated from pilots, on samples that have values."""
    layer = starting_layer(layers)
    if layer is None or start.given.knows_channel or not has_values(start.prior):
        return None
    return MisfitWatch(layer.parts, start)


def _unfinished(state: ReceiverState, before: Tensor | None) -> Tensor | None:
    """The indices of those frames, or None for all. `before` is the `info` to compare with."""
    flags = None
    if before is not None and state.info is not None:
        flags = ((state.info < 0) != (before < 0)).flatten(1).any(1)
    if state.passed is not None and has_values(state.passed):
        fails = ~state.passed.all(1)
        flags = fails if flags is None else flags & fails
    return None if flags is None or flags.all() else flags.nonzero()[:, 0]
