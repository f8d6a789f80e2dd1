"""The Gaussian cavity of a channel with memory, exact and linear in the frame length.

The precision matrix is block tridiagonal. Cyclic reduction eliminates every other block, so the
work is log(T) rounds of batched small solves, with no loop over time.

`band` [B, 1 or T, D, L D] holds, for each time, the rows of H'H from that time's columns on.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..gaussian.tensor import invert_positive
from ..limits import variance_floor


def _weave(even: Tensor, odd: Tensor) -> Tensor:
    """Alternate blocks along axis 1. `even` has one more than `odd`, or as many."""
    count = odd.shape[1]
    return torch.cat([torch.stack([even[:, :count], odd], 2).flatten(1, 2), even[:, count:]], 1)


def _fit(blocks: Tensor, before: int, count: int) -> Tensor:
    """Put zero blocks in front, then pad or cut to `count` blocks."""
    return pad(blocks, (0, 0, 0, 0, before, 1))[:, :count]


def _reduce(diagonal: Tensor, upper: Tensor, right: Tensor) -> tuple[Tensor, ...]:
    """The same blocks of the inverse, the solution, and the log det. The last `upper` is zero."""
    if diagonal.shape[1] == 1:
        inverse, log_det = invert_positive(diagonal)
        return inverse, torch.zeros_like(upper), inverse @ right, log_det[:, 0]
    odd = diagonal.shape[1] // 2
    even = (diagonal.shape[1] + 1) // 2
    inverse, log_det = invert_positive(diagonal[:, 1::2])
    before = upper[:, 0::2][:, :odd]
    after = upper[:, 1::2]
    local = inverse @ right[:, 1::2]
    back = inverse @ before.mT
    ahead = inverse @ after
    own, link, solution, rest = _reduce(
        diagonal[:, 0::2] - _fit(before @ back, 0, even) - _fit(after.mT @ ahead, 1, even),
        -_fit(before @ ahead, 0, even),
        right[:, 0::2] - _fit(before @ local, 0, even) - _fit(after.mT @ local, 1, even),
    )
    to_previous = -(back @ own[:, :odd] + ahead @ link[:, :odd].mT)
    to_next = -(back @ link[:, :odd] + ahead @ _fit(own[:, 1:], 0, odd))
    local = local - back @ solution[:, :odd] - ahead @ _fit(solution[:, 1:], 0, odd)
    return (
        _weave(own, inverse - to_previous @ back.mT - to_next @ ahead.mT),
        _weave(_fit(to_previous.mT, 0, even), to_next),
        _weave(solution, local),
        rest + log_det.sum(1),
    )


def _gram_blocks(band: Tensor, span: int) -> tuple[Tensor, Tensor]:
    """The blocks of H'H within `span` symbols, and between them and the next `span`."""
    frames, times, dims, width = band.shape
    band = (
        band.expand(-1, span, -1, -1) if times == 1 else pad(band, (0, 0, 0, 0, 0, -times % span))
    )
    rows = band.reshape(frames, -1, span, dims, width).unbind(2)
    placed = [pad(row, (i * dims, (2 * span - i) * dims - width)) for i, row in enumerate(rows)]
    first, second = torch.cat(placed, 2).chunk(2, -1)
    return first.triu() + first.triu(1).mT, second


def cavity_tensor(
    band: Tensor, matched: Tensor, mean: Tensor, variance: Tensor
) -> tuple[Tensor, ...]:
    """As `gaussian.cavity_tensor`. The log det is that of the whole frame, [B, 1, 1]."""
    frames, dims, times = mean.shape
    span = max(1, band.shape[-1] // dims - 1)
    floor = variance_floor(torch.float64)

    def in_blocks(values: Tensor) -> Tensor:
        return pad(values.double(), (0, -times % span)).mT.reshape(frames, -1, span * dims)

    def in_time(blocks: Tensor) -> Tensor:
        return blocks.reshape(frames, -1, dims)[:, :times].mT

    variance = in_blocks(variance).clamp(min=floor)  # the padding is known to be zero
    within, between = _gram_blocks(band, span)
    count = variance.shape[1]
    upper = _fit(between.expand(-1, count, -1, -1)[:, :-1], 0, count)
    diagonal = within + torch.diag_embed(1 / variance)
    known = in_blocks(mean).unsqueeze(-1)
    signal = (
        within @ known + upper @ _fit(known[:, 1:], 0, count) + _fit(upper.mT @ known, 1, count)
    )
    own, link, solution, log_det = _reduce(
        diagonal, upper, in_blocks(matched).unsqueeze(-1) - signal
    )
    across = link * upper
    explained = (own * within + across + _fit(across.mT, 1, count)).sum(-1).clamp(min=0)
    spread = in_time(own.diagonal(0, -2, -1))
    precision = in_time(explained) / spread
    shift = in_time(solution) / spread + mean * precision
    log_det = (log_det + variance.log().sum((1, 2))).view(-1, 1, 1)
    return tuple(x.to(mean.dtype) for x in (shift, precision, log_det))
