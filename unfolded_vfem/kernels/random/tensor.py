"""Random words and shuffles in plain torch."""

import torch
from torch import Tensor

GOLDEN = 0x9E3779B97F4A7C15
MIXERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)


def signed(number: int) -> int:
    return (number + (1 << 63)) % (1 << 64) - (1 << 63)


def _mix(z: Tensor) -> Tensor:
    for shift, factor in zip((30, 27, 31), (*MIXERS, 1), strict=True):
        z = (z ^ (z >> shift) & ((1 << 64 - shift) - 1)) * signed(factor)
    return z


def words_tensor(key: int, first: int, frames: int, count: int, device: torch.device) -> Tensor:
    frame = torch.arange(first, first + frames, device=device)
    seeds = _mix(frame * signed(GOLDEN) + signed(key))
    pairs = _mix(seeds[:, None] + torch.arange(-(-count // 2), device=device) * signed(GOLDEN))
    return torch.stack([pairs << 32 >> 32, pairs >> 32], -1).flatten(1)[:, :count].to(torch.int32)


def shuffle_tensor(draws: Tensor) -> Tensor:
    """The Fisher-Yates permutations of `draws` [..., n] without a loop over n.

    Step i copies place j_i <= i to place i and then writes i at j_i. So a place ends with the last
    step that wrote there, or else with what j_i held at step i: the previous step with the same j,
    or else what j itself was given at step j, a chain that pointer doubling follows.
    """
    length = draws.shape[-1]
    step = torch.arange(length, device=draws.device).expand(draws.shape)
    other = (draws.long() & 0xFFFFFFFF) * (step + 1) >> 32
    places, steps = other.sort(stable=True)
    repeats = (places == places.roll(1, -1)) & (step > 0)
    previous = torch.empty_like(other).scatter(-1, steps, steps.roll(1, -1).where(repeats, -1))
    link = step.where(previous >= 0, other)
    for _ in range(length.bit_length()):
        link = link.gather(-1, link)
    given = previous.gather(-1, link)
    last = torch.full_like(other, -1).scatter_reduce(-1, other, step, "amax")
    return last.where(last >= 0, given).to(torch.int32)
