"""A program appends values to the bits [B, k], each the XOR of earlier values.

Value k + i is the XOR of `sources[starts[i] : starts[i + 1]]`. `levels` lists, as (values,
sources), where the runs of values that do not depend on each other end. `outputs` picks the
result's bits.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad


def run_tensor(
    bits: Tensor, starts: Tensor, sources: Tensor, outputs: Tensor, levels: Sequence[int]
) -> Tensor:
    values = pad(bits.mT.to(torch.uint8), (0, 0, 0, len(starts) - 1))
    first = 0
    begin = 0
    for last, end in zip(levels[::2], levels[1::2], strict=True):
        sums = pad(
            values.index_select(0, sources[begin:end]).cumsum(0, dtype=torch.uint8), (0, 0, 1, 0)
        )
        edges = sums.index_select(0, starts[first : last + 1] - begin)
        values.narrow(0, bits.shape[1] + first, last - first).copy_(edges[1:] - edges[:-1] & 1)
        first = last
        begin = end
    return values.index_select(0, outputs).mT.contiguous().bool()
