"""Notices a HARQ buffer that holds an earlier transport block."""

import math
import warnings

import torch
from torch.nn.functional import softplus

from ..kernels.library import has_values
from ..kernels.limits import CERTAIN
from ..receiver.state import ReceiverState

_CLEAR = 14.0  # nats by which random bits must explain the slot better than the known ones
_LEAST_AGREEMENT = 0.5  # so that a few wrong LLRs, however large, are no evidence


class StaleBuffer(UserWarning):
    """A slot contradicts the blocks that have passed."""


@torch.no_grad()
def warn_of_other_data(start: ReceiverState, first: ReceiverState) -> None:
    """Known blocks are never decoded again, so nothing else would show a buffer that is stale."""
    if not has_values(first.message):
        return
    known = start.framing.own_bits(start.prior)
    is_known = known.abs() > CERTAIN / 2
    for_known = first.framing.own_bits(first.message) * known.sign() * is_known
    against = ((softplus(-for_known) - math.log(2)) * is_known).sum(-1)
    heard = torch.tanh(for_known / 2)
    expected = heard.square().sum(-1)  # what their sum would be with the same data
    if ((against > _CLEAR) & (heard.sum(-1) < _LEAST_AGREEMENT * expected)).any():
        warnings.warn(
            "a slot contradicts the blocks that have passed in `harq`, whose bits are returned "
            "again. Check rv, and clear the buffer of a user with new data",
            StaleBuffer,
            stacklevel=1,
        )
