"""Keeps the last expansion, whose eigenvectors take far longer than a slot's estimate."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...channel.grid import OFDMGrid
from ...channel.preamble import Preamble
from .expansion import Expansion
from .grid_expansion import GridExpansion
from .prior import ChannelPrior
from .tap_expansion import TapExpansion

_CPU = torch.device("cpu")


class _Key(NamedTuple):
    layout: OFDMGrid | Preamble
    prior: ChannelPrior | None
    edits: list[tuple[int, int]]
    dtype: torch.dtype
    samples: int


def _edits_of(prior: ChannelPrior | None) -> list[tuple[int, int]]:
    """Changes when one of its tensors is replaced or written to."""
    tensors = () if prior is None else (prior.time, prior.frequency, prior.tolerance)
    versions = [0 if x.is_inference() else x._version for x in tensors]  # private: no public one
    return list(zip(map(id, tensors), versions, strict=True))


def _expanded(key: _Key, *, is_fine: bool) -> Expansion:
    if isinstance(key.layout, OFDMGrid):
        prior = key.prior or ChannelPrior.generic(key.layout)
        return GridExpansion(key.layout, prior, key.dtype, is_fine=is_fine)
    prior = key.prior or ChannelPrior(np.eye(key.layout.taps))
    return TapExpansion(key.layout, prior, key.dtype, key.samples)


class ExpansionCache:
    """Several threads may use it at once."""

    def __init__(self, *, is_fine: bool = False) -> None:
        self.is_fine = is_fine
        self._last: tuple[_Key, dict[torch.device, Expansion]] | None = None

    def clear(self) -> None:
        self._last = None

    def get(
        self, layout: OFDMGrid | Preamble, prior: ChannelPrior | None, like: Tensor
    ) -> Expansion:
        """For samples `like` these. It is made on the CPU, and then moved to their device."""
        key = _Key(layout, prior, _edits_of(prior), like.dtype, like.shape[-1])
        last_key, by_device = self._last or (None, {})
        with torch.inference_mode(False), torch.no_grad():  # or training could not use it
            if last_key != key:
                by_device = {_CPU: _expanded(key, is_fine=self.is_fine)}
                self._last = key, by_device
            if like.device not in by_device:
                by_device[like.device] = by_device[_CPU].to(like.device)
        return by_device[like.device]
