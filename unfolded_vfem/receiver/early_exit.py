"""Drops converged frames from the batch."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import nn

from ..kernels.library import has_values
from .output import ReceiverOutput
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


def _merged(
    old: ReceiverOutput | None, new: ReceiverOutput, frames: torch.Tensor
) -> ReceiverOutput:
    if old is None:
        return new
    pairs: Any = zip(old, new, strict=True)
    return ReceiverOutput._make(a if b is None else a.index_copy(0, frames, b) for a, b in pairs)
