"""Wrong inputs that are too large for a decoder's saturated messages to overturn."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..channel.records import with_frames
from ..kernels.library import has_values
from ..kernels.limits import KNOWN, llr_limit

SOFTENED = 5 / 6  # of the messages' saturation: what a second try limits its inputs to


class Words(NamedTuple):
    """What an iterative decoder gives, with a row for each word."""

    info: Tensor
    extrinsic: Tensor
    memory: Tensor
    status: Tensor | None = None  # whether its checks hold, and after how many iterations
    nodes: Tensor | None = None  # the posterior LLRs of all columns of a parity-check matrix

    def outcome(self) -> tuple[Tensor, Tensor]:
        """The `status` as bool and as int64."""
        assert self.status is not None
        holds, iterations = self.status.detach().unbind(-1)
        return holds > 0, iterations.long()


def certain_input(dtype: torch.dtype) -> float:
    """What a decoder limits its inputs to. It is more than all of a bit's messages can say."""
    return 100 * llr_limit(dtype)


def _stuck_words(given: Tensor, extrinsic: Tensor, saturation: float) -> Tensor | None:
    """The rows in which messages near their `saturation` oppose a finite input, and lose.

    None if there is none, or if the tensors have no values. Asking waits for the device.
    """
    if not (has_values(given) and given.numel()):
        return None
    given = given.detach()
    extrinsic = extrinsic.detach()
    if given.is_cpu and max(abs(end.item()) for end in torch.aminmax(given)) <= saturation:
        return None  # a GPU waits only for the next look
    if (given * extrinsic).amin().item() > -(saturation**2) / 2:
        return None
    opposition = -extrinsic * given.sign()
    size = given.abs()
    is_stuck = (opposition > saturation / 2) & (size >= opposition) & (size > saturation)
    words = (is_stuck & (size < KNOWN)).any(1).nonzero()[:, 0]
    return words if len(words) else None


def with_second_try(
    decode: Callable[[Tensor, Tensor, Tensor], Words],
    given: Tensor,
    prior: Tensor,
    memory: Tensor,
    *,
    saturation: float,
) -> Words:
    """`decode(given, prior, memory)`, and again for stuck words, with inputs below `saturation`.

    Limiting every word's inputs would change the LLRs of all that decode well.
    """
    found = decode(given, prior, memory)
    stuck = _stuck_words(given, found.extrinsic, saturation)
    if stuck is None:
        return found
    limit = saturation * SOFTENED
    large = given[stuck]
    softened = large.clamp(-limit, limit).where(large.abs() < KNOWN, large)
    return with_frames(found, decode(softened, prior[stuck], memory[stuck]), stuck)
