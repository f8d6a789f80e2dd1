"""A long frame as overlapping windows, which fill the lanes and bound the working memory.

A window knows nothing of its ends' states, and has a margin in which to forget that. Where two
meet, their metrics must agree. The recursions never widen a difference, so the LLRs then agree too.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..simd.lanes import WIDTH
from .cpu import Seams

_MARGIN_A_BIT = 48  # steps for each bit of memory
_WIDE_MARGIN = 1024  # steps, if that was not enough
_LONGEST = 4096  # steps between seams
_SHORTEST = 512
_AT_ONCE = 4 * WIDTH
_IRRELEVANT = -600.0  # a state this unlikely cannot move an LLR that is not saturated


def are_worthwhile(frames: int, steps: int, table: Tensor) -> bool:
    fills_lanes = frames >= WIDTH * 3 // 4 and steps <= WIDTH * _LONGEST
    if steps < WIDTH * _SHORTEST or fills_lanes:
        return False
    # Copies of a trellis for each start state never forget which they are.
    is_tail_biting = int(table[4, :, 0].sum()) ** 2 == table.shape[1] > 1
    return not is_tail_biting


def _cut(steps: int, margin: int) -> tuple[int, int]:
    """The number of windows and their stride. Each is longer by the remainder, so keep it small."""
    inner = steps - 2 * margin
    fewest = -(-inner // (WIDTH * _LONGEST))
    counts = [WIDTH * tiles for tiles in range(fewest, fewest + fewest // 4 + 1)]
    count = min(counts, key=lambda count: count * (2 * margin + inner % count))
    return count, inner // count


def _agree(seams: Tensor) -> bool:
    """`seams` [windows, direction, first or second, states]."""
    floor = -1e6 if seams.dtype == torch.float64 else _IRRELEVANT
    left = seams[:-1, :, 1].clamp(min=floor)
    right = seams[1:, :, 0].clamp(min=floor)
    tolerance = 1e-10 if seams.dtype == torch.float64 else 2e-4
    return torch.allclose(left, right, rtol=tolerance / 200, atol=tolerance)


def decode(
    run: Callable[..., None],
    table: Tensor,
    inputs: tuple[Tensor, Tensor],
    outputs: tuple[Tensor, Tensor],
) -> bool:
    """Fill one frame's `outputs`, unless its windows disagree.

    `run(llr, prior, is_open, info, extrinsic, seams)` decodes a batch of windows.
    """
    llr = inputs[0].contiguous()
    prior = inputs[1]
    steps, coded = llr.shape
    wanted = outputs[1].shape[1]
    prior = pad(prior, (0, steps - len(prior))) if len(prior) else prior
    for margin in _MARGIN_A_BIT * max(2, table.shape[1].bit_length() - 1), _WIDE_MARGIN:
        count, stride = _cut(steps, margin)
        length = steps - (count - 1) * stride
        seams = llr.new_empty(count, 2, 2, table.shape[1])
        llrs = llr.view(-1).unfold(0, length * coded, stride * coded).unflatten(1, (length, coded))
        priors = prior.unfold(0, length, stride) if len(prior) else prior.new_empty(count, 0)
        for first in range(0, count, _AT_ONCE):
            chosen = torch.arange(first, min(count, first + _AT_ONCE))
            part = slice(first, first + len(chosen))
            is_open = torch.stack([chosen > 0, chosen < count - 1])
            found = llr.new_empty(len(chosen), length), llr.new_empty(len(chosen), length, wanted)
            run(
                llrs[part],
                priors[part],
                is_open,
                *found,
                Seams(seams[part], margin, margin + stride),
            )
            for whole, windows in zip(outputs, found, strict=True):
                _keep(whole, windows, first, count, margin, stride)
        if _agree(seams):
            return True
    return False


def _keep(whole: Tensor, windows: Tensor, first: int, count: int, margin: int, stride: int) -> None:
    """Copy what lies between the seams, and the frame's own two ends."""
    pieces = [(first * stride + margin, windows[:, margin : margin + stride].flatten(0, 1))]
    if first == 0:
        pieces.append((0, windows[0, :margin]))
    if first + len(windows) == count:
        pieces.append((count * stride + margin, windows[-1, margin + stride :]))
    for start, piece in pieces:
        target = whole[start : start + len(piece)]
        target.copy_(piece[: len(target)])
