"""Keeps the last expansions, whose tables take longer than a narrow slot's estimate."""

from functools import lru_cache
from itertools import compress
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np
import torch
from torch import Tensor

from ...channel.grid import OFDMGrid
from ...channel.preamble import Preamble
from ...channel.records import Layout
from ...kernels.constants import making_tables
from .channel_belief import FOREIGN_BELIEF, ChannelBelief
from .expansion import Expansion
from .grid_expansion import GridExpansion
from .prior import ChannelPrior, Edits, Narrowing, PriorContent, edits_of
from .tap_expansion import TapExpansion

_CPU = torch.device("cpu")
_KEPT_PLACES = 200_000  # resource elements, or the 20 slots of a radio frame at 59 PRBs
_MOST_KEPT = 40
_SHARED_PLACES = 4000  # the expansions of grids up to this size serve all M steps of a process


class _Key(NamedTuple):
    layout: Layout
    prior: ChannelPrior | None
    edits: Edits
    dtype: torch.dtype
    samples: int
    narrowing: Narrowing | None = None

    def has_prior_of(self, other: "_Key") -> bool:
        """A default prior follows the layout."""
        is_given = self.prior is not None
        return is_given and self.prior is other.prior and self.narrowing == other.narrowing


_shared_expansion = lru_cache(maxsize=128)(GridExpansion)


def _prior_for(key: _Key) -> ChannelPrior:
    if isinstance(key.layout, Preamble):
        return key.prior or ChannelPrior(np.eye(key.layout.taps))
    assert isinstance(key.layout, OFDMGrid)
    prior = key.prior or ChannelPrior.generic(key.layout)
    return prior if key.narrowing is None else prior.narrowed(key.narrowing)


def _expanded(key: _Key, content: PriorContent, *, is_fine: bool) -> Expansion:
    if isinstance(key.layout, Preamble):
        return TapExpansion(key.layout, content, key.dtype, key.samples)
    assert isinstance(key.layout, OFDMGrid)
    make = _shared_expansion if key.samples <= _SHARED_PLACES else GridExpansion
    return make(key.layout, content, key.dtype, is_fine=is_fine)


class _Entry(NamedTuple):
    key: _Key
    by_device: dict[torch.device, Expansion]
    content: PriorContent | None = None  # an older release's pickle has none


class _Pickled(TypedDict):
    is_fine: bool
    laid_out: NotRequired[list[_Entry]]  # an older release's pickle has none that still serve


class ExpansionCache:
    """Each slot of a radio frame has other pilots, so it keeps as many as take little memory.

    Several threads may use it at once.
    """

    def __init__(self, *, is_fine: bool = False) -> None:
        self.is_fine = is_fine
        self._entries: tuple[_Entry, ...] = ()  # the newest first

    def clear(self) -> None:
        self._entries = ()

    def _current(self) -> list[_Entry]:
        """Without those whose prior has been edited since."""
        return [each for each in self._entries if each.key.edits == edits_of(each.key.prior)]

    def __getstate__(self) -> _Pickled:
        return {"is_fine": self.is_fine, "laid_out": self._current()}

    def __setstate__(self, state: _Pickled) -> None:
        """A worker process then has its parent's eigenvectors, whatever its BLAS would round to."""
        self.is_fine = state["is_fine"]
        self._entries = tuple(
            entry._replace(key=entry.key._replace(edits=edits_of(entry.key.prior)))
            for entry in state.get("laid_out", ())
        )

    def _entry(self, key: _Key) -> _Entry:
        for entry in self._entries:
            if entry.key == key:
                return entry
        others = self._current()[: _MOST_KEPT - 1]
        known = next((each.content for each in others if each.key.has_prior_of(key)), None)
        with making_tables():
            content = known or PriorContent.of(_prior_for(key))
            entry = _Entry(key, {_CPU: _expanded(key, content, is_fine=self.is_fine)}, content)
        places = key.samples + np.cumsum([each.key.samples for each in others])
        self._entries = entry, *compress(others, places <= _KEPT_PLACES)
        return entry

    def get(
        self,
        layout: Layout,
        prior: ChannelPrior | None,
        like: Tensor,
        narrowing: Narrowing | None = None,
    ) -> Expansion:
        """For samples `like` these. It is made on the CPU, and then moved to their device."""
        key = _Key(layout, prior, edits_of(prior), like.dtype, like.shape[-1], narrowing)
        by_device = self._entry(key).by_device
        if like.device not in by_device:
            by_device[like.device] = by_device[_CPU].to(like.device)
        return by_device[like.device]


class Expansions(NamedTuple):
    """Those of one M step, for the layout and the samples of one observation."""

    usual_cache: ExpansionCache
    fine_cache: ExpansionCache
    prior: ChannelPrior | None
    layout: Layout
    like: Tensor

    def usual(self) -> Expansion:
        return self.usual_cache.get(self.layout, self.prior, self.like)

    def fine(self, narrowing: Narrowing | None = None) -> Expansion:
        return self.fine_cache.get(self.layout, self.prior, self.like, narrowing)

    def grid_prior(self) -> ChannelPrior:
        assert isinstance(self.layout, OFDMGrid)
        return self.prior or ChannelPrior.generic(self.layout)

    def of(self, belief: ChannelBelief) -> Expansion:
        """The one whose coefficients an earlier layer's belief is about."""
        if belief.narrowing is None and belief.basis == (usual := self.usual()).eigen.fingerprint:
            return usual
        fine = self.fine(belief.narrowing)
        if belief.basis != fine.eigen.fingerprint:
            raise ValueError(FOREIGN_BELIEF)
        return fine
