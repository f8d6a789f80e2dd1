"""Transform precoding (DFT-s-OFDM): a unitary DFT over the data of each OFDM symbol."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Spreading(NamedTuple):
    """Its methods take values [..., K, T], and leave those of the users without a DFT alone."""

    width: int  # of the DFT
    is_spread: tuple[bool, ...]  # for each user

    @classmethod
    def of(cls, is_data: np.ndarray, chosen: bool | Sequence[bool], users: int) -> "Spreading":
        """For a grid whose data lie on these places, [S, F]."""
        widths = set(is_data.sum(1).tolist()) - {0}
        if len(widths) > 1:
            raise ValueError("transform_precoding needs equally many data in each OFDM symbol")
        if np.shape(chosen) not in ((), (users,)):
            raise ValueError(f"transform_precoding must be one flag, or one for each of {users}")
        return cls(widths.pop(), tuple(map(bool, np.broadcast_to(chosen, users))))

    def spread(self, symbols: Tensor) -> Tensor:
        """From the constellation's points to the values on the subcarriers."""
        return self._by_symbol(symbols, lambda rows: torch.fft.fft(rows, norm="ortho"))

    def despread(self, values: Tensor) -> Tensor:
        return self._by_symbol(values, lambda rows: torch.fft.ifft(rows, norm="ortho"))

    def averaged(self, variances: Tensor) -> Tensor:
        """Those of independent values, as they are on the other side of the DFT."""
        return self._by_symbol(variances, lambda rows: rows.mean(-1, keepdim=True).expand_as(rows))

    def _by_symbol(self, values: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        changed = change(values.unflatten(-1, (-1, self.width))).flatten(-2)
        if all(self.is_spread):
            return changed
        is_spread = torch.tensor(self.is_spread, device=values.device)
        return changed.where(is_spread.unsqueeze(-1), values)
