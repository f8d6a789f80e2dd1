"""Drops converged frames from the batch."""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor, nn

from ..kernels.library import has_values
from .output import ReceiverOutput, in_one_form
from .state import ReceiverState


def with_early_exit(
    layers: Iterable[nn.Module],
    state: ReceiverState,
    summarise: Callable[[ReceiverState], ReceiverOutput],
) -> Iterator[ReceiverOutput]:
    """Each layer's results. A frame's are repeated once a layer changes none of its decisions."""
    if not has_values(state.prior):
        raise ValueError("early_exit depends on values, so it cannot be compiled or transformed")
    active = torch.arange(len(state.prior), device=state.prior.device)
    results = None
    for layer in layers:
        if len(active):
            before = state.info
            state = layer(state)
            results = _merged(results, summarise(state), active)
            if before is not None and state.info is not None:
                going = ((state.info < 0) != (before < 0)).flatten(1).any(1).nonzero().squeeze(1)
                if len(going) < len(active):
                    state = state.select(going)
                    active = active[going]
        assert results is not None
        yield results


def _merged(old: ReceiverOutput | None, new: ReceiverOutput, frames: Tensor) -> ReceiverOutput:
    if old is None:
        return new
    pairs = zip(old, new, strict=True)
    return ReceiverOutput._make(_merged_column(a, b, frames) for a, b in pairs)


def _merged_column(old: Tensor | None, new: Tensor | None, frames: Tensor) -> Tensor | None:
    if old is None or new is None:
        return old
    old, new = in_one_form([old, new])
    return old.index_copy(0, frames, new)
