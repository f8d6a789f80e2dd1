"""Users with different QAMs, as users of the largest one.

The inner points of a Gray square QAM are a smaller one. So a user of a smaller QAM is a user of the
largest with some known bits and a larger amplitude, which every detector with priors can take.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.limits import CERTAIN
from ..kernels.mapping.tensor import Square
from ..support.messages import one_of, usual_name

_NESTED = ("qpsk", "16qam", "64qam", "256qam")


def nested_schemes(modulations: Sequence[str]) -> list[Square]:
    if isinstance(modulations, str):
        raise TypeError(f"modulations must list one name for each user, got {modulations!r}")
    return [Square(one_of("modulation of a user", usual_name(x), _NESTED)) for x in modulations]


def gains_of(own: Sequence[Square], largest: Square, like: Tensor) -> Tensor:
    """Each user's symbols over the points that stand for them, [K]."""
    return torch.stack([like.new_full((), each.scale / largest.scale) for each in own])


class _Move(NamedTuple):
    """Entry i of the result is `signs[i]` times entry `places[i]` of the input."""

    places: Tensor
    signs: Tensor

    def of(self, llr: Tensor, users: slice) -> Tensor:
        moved = llr.gather(-1, self.places[users].expand(llr.shape))
        return moved.clamp(-CERTAIN, CERTAIN) * self.signs[users]


class _Row(NamedTuple):
    """Of one user, each [T m]."""

    places: Tensor
    signs: Tensor
    own_places: Tensor
    own_signs: Tensor
    known: Tensor


def _row(own: Square, largest: Square, times: int, like: Tensor) -> _Row:
    """A level is s_0 (2^(q-1) - s_1 (2^(q-2) - ...)), and s_1 = 1 leaves a level of q - 1 bits.

    That one's second sign is -s_2. So the signs after s_0 are 1, -1, ..., -1, and then the user's
    own, of which the first is negated.
    """
    spare = largest.bits - own.bits  # of a symbol; its two parts take turns
    index = torch.arange(times * largest.bits, device=like.device)
    bit = index % largest.bits
    own_bit = bit.where(bit < 2, bit - spare)
    is_known = (bit >= 2) & (bit < 2 + spare)
    is_negated = (own_bit // 2 == 1) & (spare > 0)
    signs = (1 - 2 * is_negated.to(like.dtype)) * ~is_known
    known = (2 * (bit < 4).to(like.dtype) - 1) * is_known * CERTAIN
    places = (index // largest.bits * own.bits + own_bit).clamp(min=0)
    own_places = is_known.to(torch.uint8).argsort(stable=True)
    return _Row(places, signs, own_places, signs.gather(0, own_places), known)


class Nesting:
    """Moves LLRs [B, K, T m] between the labels of the `largest` QAM and the users' own.

    A user's own T m_k bits come first in its row, and zeros follow.
    """

    def __init__(self, own: Sequence[Square], largest: Square, times: int, like: Tensor) -> None:
        rows = {scheme.name: _row(scheme, largest, times, like) for scheme in own}
        by_user = zip(*(rows[scheme.name] for scheme in own), strict=True)
        table = _Row._make(torch.stack(column) for column in by_user)
        self._inward = _Move(table.places, table.signs)
        self._outward = _Move(table.own_places, table.own_signs)
        self._known = table.known
        self.gains = gains_of(own, largest, like)

    def nested(self, llr: Tensor, users: slice = slice(None)) -> Tensor:
        return self._inward.of(llr, users) + self._known[users]

    def own(self, llr: Tensor, users: slice = slice(None)) -> Tensor:
        return self._outward.of(llr, users)
