"""Counter-based randomness: a frame's numbers depend on a key and its index, and on nothing else.

Word pair i of frame f is mix(mix(key + f g) + i g), with SplitMix64's finaliser and increment g.
"""

import math

import torch
from torch import Tensor

from .library import lazy

GOLDEN = 0x9E3779B97F4A7C15
MIXERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)

_cpu_words, _cpu_shuffle = lazy("cpu.random:words"), lazy("cpu.random:shuffle")


def _signed(number: int) -> int:
    return (number + (1 << 63)) % (1 << 64) - (1 << 63)


def _mix(z: Tensor) -> Tensor:
    for shift, factor in zip((30, 27, 31), (*MIXERS, 1), strict=True):
        z = (z ^ (z >> shift) & ((1 << 64 - shift) - 1)) * _signed(factor)
    return z


def words_tensor(key: int, first: int, frames: int, count: int, device: torch.device) -> Tensor:
    frame = torch.arange(first, first + frames, device=device)
    seeds = _mix(frame * _signed(GOLDEN) + _signed(key))
    pairs = _mix(seeds[:, None] + torch.arange(-(-count // 2), device=device) * _signed(GOLDEN))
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


class FrameRandom:
    """Draws for the frames `first` to `first + frames`. Each `stream` number is independent."""

    def __init__(self, key: int, first: int, frames: int, device: torch.device) -> None:
        self.key, self.first, self.frames, self.device = key, first, frames, device

    def words(self, stream: int, *shape: int) -> Tensor:
        """Uniform int32 of shape [frames, *shape]."""
        where = (
            (self.key + stream * MIXERS[0]) % (1 << 64),
            self.first,
            self.frames,
            math.prod(shape),
        )
        words = (
            _cpu_words(*where) if self.device.type == "cpu" else words_tensor(*where, self.device)
        )
        return words.view(self.frames, *shape)

    def bits(self, stream: int, *shape: int) -> Tensor:
        return self.words(stream, *shape) < 0

    def permutations(self, stream: int, *shape: int) -> Tensor:
        draws = self.words(stream, *shape)
        return _cpu_shuffle(draws) if draws.is_cpu else shuffle_tensor(draws)

    def normal(self, stream: int, *shape: int, dtype: torch.dtype) -> Tensor:
        """Gaussians of unit power, real or complex, by Box-Muller. They reach 6.6 sigma."""
        count = math.prod(shape)
        words = self.words(stream, 2, count if dtype.is_complex else -(-count // 2))
        words = words.to(dtype.to_real())
        radius = words[:, 0].abs().add_(0.5).mul_(2.0**-31).clamp_(max=1).log_()
        radius = radius.mul_(-1 if dtype.is_complex else -2).sqrt_()
        angle = words[:, 1] * (math.pi / 2**31)
        pair = angle.cos().mul_(radius), angle.sin().mul_(radius)
        values = torch.complex(*pair) if dtype.is_complex else torch.cat(pair, 1)[:, :count]
        return values.reshape(self.frames, *shape)
