"""Elements that hold other data. They look clean, so only the code can show that there are any.

If an element may hold anything with a small probability, its LLRs cannot exceed about the
logarithm of one over that. The decoder can then overrule them.
"""

import torch
from torch import Tensor

from ....kernels.library import has_values, is_plainly_none

_LIMIT = 12.0
_SURE = 25.0  # an LLR of this size is never wrong where the model is right
_FIRM = 10.0
_STALLED = 0.002  # the share of its decisions that the detector still changes


@torch.no_grad()
def _has_foreign_data(extrinsic: Tensor, message: Tensor, decoded: Tensor) -> Tensor:
    """Whether a user's detector stands by a sure bit that the decoder opposes, [B, K, 1].

    While a wrong channel is the cause, the detector keeps changing its mind.
    """
    changes = (extrinsic * message).sign_().clamp_(max=0).mean(-1, keepdim=True)
    is_stalled = changes > -_STALLED
    if is_plainly_none(is_stalled):
        return is_stalled
    sizes = message.abs()
    sure = sizes.amax(-1, keepdim=True).clamp(_LIMIT, _SURE)  # less, once they are limited
    is_opposed = (sizes >= sure) & (message.sign() * decoded < -_FIRM)
    return is_stalled & is_opposed.any(-1, keepdim=True)


def limited_if_foreign(extrinsic: Tensor, message: Tensor, decoded: Tensor) -> Tensor:
    """The detector's new `extrinsic` LLRs, given its last `message` and the decoder's answer."""
    if not has_values(extrinsic):
        return extrinsic
    is_foreign = _has_foreign_data(extrinsic, message, decoded)
    if is_plainly_none(is_foreign):
        return extrinsic
    return extrinsic.clamp(-_LIMIT, _LIMIT).where(is_foreign, extrinsic)
