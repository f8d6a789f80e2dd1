"""Counter-based randomness: a frame's numbers depend on a key and its index, and on nothing else.

Word pair i of frame f is mix(mix(key + f g) + i g), with SplitMix64's finaliser and increment g.
"""

import math

import torch
from torch import Tensor

from ..availability import cpu_kernels_work
from ..library import lazy
from .tensor import MIXERS, shuffle_tensor, words_tensor

_cpu_words = lazy("random.cpu:words")
_cpu_shuffle = lazy("random.cpu:shuffle")


class FrameRandom:
    """Draws for the frames `first` to `first + frames`. Each `stream` number is independent."""

    def __init__(self, key: int, first: int, frames: int, device: torch.device) -> None:
        self.key = key
        self.first = first
        self.frames = frames
        self.device = device

    def words(self, stream: int, *shape: int) -> Tensor:
        """Uniform int32 of shape [frames, *shape]."""
        where = (
            (self.key + stream * MIXERS[0]) % (1 << 64),
            self.first,
            self.frames,
            math.prod(shape),
        )
        is_fast = self.device.type == "cpu" and cpu_kernels_work()
        words = _cpu_words(*where) if is_fast else words_tensor(*where, self.device)
        return words.view(self.frames, *shape)

    def bits(self, stream: int, *shape: int) -> Tensor:
        return self.words(stream, *shape) < 0

    def uniform(self, stream: int, *shape: int) -> Tensor:
        """Between zero and one, in float64."""
        return self.words(stream, *shape).double() / 2**32 + 0.5

    def permutations(self, stream: int, *shape: int) -> Tensor:
        draws = self.words(stream, *shape)
        return _cpu_shuffle(draws) if draws.is_cpu and cpu_kernels_work() else shuffle_tensor(draws)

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
