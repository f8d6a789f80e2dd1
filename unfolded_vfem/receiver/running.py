"""The one loop over a receiver's layers."""

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

from torch import Tensor, nn

from ..kernels.library import has_values
from .iteration import Iteration
from .layer import Layer, starting_layer
from .misfit import MisfitWatch
from .state import ReceiverState
from .watching import is_watched, runs_only

T = TypeVar("T")


class Wanted(NamedTuple):
    """What a call needs of its layers. It decides that once, before the first.

    A frame is finished once all its users have passed their decoder's checks, or with `early_exit`
    once a layer changes none of its decisions.
    """

    finished_frames: bool = True  # they stay in the batch
    early_exit: bool = False
    last_estimates: bool = True  # of an M step after a frame's last layer
    gradient_cuts: Container[int] = ()  # the layers, from 0, after which the state is detached


def run_layers(
    layers: Sequence[nn.Module], state: ReceiverState, wanted: Wanted
) -> Iterator[ReceiverState]:
    """The state after each layer, until no frame is left."""
    defers = not wanted.last_estimates and all(map(_may_defer, layers))
    deferred: Iteration | None = None  # whose M step waits to see which frames go on
    going: Tensor | None = None
    for index, layer in enumerate(layers):
        if going is not None and not len(going):
            return
        state = state if going is None else state.select(going)
        state = state if deferred is None else deferred.estimated(state)
        before = state.info if wanted.early_exit else None
        if defers and isinstance(layer, Layer):
            has_feedback = len(layers) > 1  # or nothing reads the decoder's extrinsics
            deferred = layer.begin(state, extrinsics=has_feedback)
            state = layer.exchange(deferred)
        else:
            state = layer(state)
        yield state
        if index == len(layers) - 1:
            return
        going = None if wanted.finished_frames else _unfinished(state, before)
        state = state.detach() if index in wanted.gradient_cuts else state


def _may_defer(layer: nn.Module) -> bool:
    """Whether no code of a user's would notice if the layer's M step were left out."""
    if not (isinstance(layer, Layer) and runs_only(layer, Layer.forward) and layer.floods()):
        return False
    return layer.estimator is None or not is_watched(layer.estimator)


def running_results(
    layers: Sequence[nn.Module],
    start: ReceiverState,
    summarise: Callable[[ReceiverState], T],
    merge: Callable[[T, T, Tensor], T],
    *,
    early_exit: bool,
    last_estimates: bool = True,
    warns: bool = True,
) -> Iterator[T]:
    """Each layer's results for all frames. Those of a finished frame are repeated.

    Args:
        merge: puts the results of some frames, with these indices, into those of all.
        warns: of frames that fail for a reason which the M step can name.
    """
    if early_exit and not has_values(start.prior):
        raise ValueError("early_exit depends on values, so it cannot be compiled or transformed")
    watch = _misfit_watch(layers, start) if warns else None
    wanted = Wanted(finished_frames=False, early_exit=early_exit, last_estimates=last_estimates)
    done = 0
    for state in run_layers(layers, replace(start, frames=None), wanted):
        if watch is not None:
            watch.see(state)
        if done == 0 or state.frames is None:
            results = summarise(state)
        else:
            results = merge(results, summarise(state), state.frames)
        done += 1
        yield results
    for _ in range(done, len(layers)):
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
    if flags is None:
        return None
    frames = flags.nonzero()[:, 0]
    return None if len(frames) == len(flags) else frames
