"""Adapts a user's channel class to a `ChannelModel`."""

import hashlib
from typing import Protocol

import torch
from torch import Tensor

from ..kernels.random.op import FrameRandom
from ..support.limits import MAX_TAPS
from ..support.messages import count_within
from .channel_model import ChannelModel
from .draws import Draws

_PROBED_SYMBOLS = 2
_MEASURED_ENTRIES = 1 << 20  # of Gaussian gains, so many give the energy to 0.01 dB
_FEWEST_MEASURED = 256  # frames


class UsersChannel(Protocol):
    def draw(self, random: Draws, symbols: int) -> Tensor:
        """[B, N, K], or [B, N, K, symbols]; or [B, N, K, L] if it has an attribute `taps` of L."""


class OwnChannel(ChannelModel):
    """Finds what kind of channel it is from trial draws, and scales it as ours are scaled.

    One factor makes the users' mean energy one, so their differences stay.
    """

    def __init__(self, model: UsersChannel, users: int, chips: int | None) -> None:
        super().__init__(users, chips)
        self.model = model
        self.name = type(model).__name__
        self.taps = count_within(f"{self.name}.taps", getattr(model, "taps", 1), 1, MAX_TAPS)
        probe = self._trial(2)
        if not torch.equal(probe, self._trial(2)):
            raise ValueError(
                f"{self.name}.draw must take its random numbers from its argument `random`, as in "
                "random.complex_normal(4, 4), so that a frame can be drawn again"
            )
        self.is_complex = probe.is_complex()
        self.varies = self.taps == 1 and probe.shape[-1] > 1
        trial = self._trial(max(_FEWEST_MEASURED, _MEASURED_ENTRIES // probe[0].numel()))
        by_user = trial.abs().square().sum(1).mean(0)
        self.energies = by_user.mean(-1) if self.varies else by_user.sum(-1)
        if not 0 < self.energies.mean() < torch.inf:
            raise ValueError(f"{self.name}.draw gives only zeros, or NaN or infinity")
        self.gain = float(self.energies.mean().rsqrt())
        rounded = trial.to(torch.complex64).resolve_conj().contiguous()
        self.digest = hashlib.sha256(rounded.numpy().data).hexdigest()

    def _trial(self, frames: int) -> Tensor:
        random = FrameRandom(0, 0, frames, torch.device("cpu"))
        return self._checked_draw(random, torch.float64, _PROBED_SYMBOLS)

    def _checked_draw(self, random: FrameRandom, precision: torch.dtype, symbols: int) -> Tensor:
        drawn = self.model.draw(Draws(random, precision), symbols)
        matrix = [random.frames, self.chips, self.users]
        wanted = [[*matrix, self.taps]] if self.taps > 1 else [matrix, [*matrix, symbols]]
        got = list(drawn.shape) if isinstance(drawn, Tensor) else type(drawn).__name__
        if got not in wanted:
            raise ValueError(
                f"{self.name}.draw must return a tensor {' or '.join(map(str, wanted))} of frames, "
                f"chips and users, got {got}"
            )
        dtype = precision.to_complex() if drawn.is_complex() else precision
        return drawn.detach().to(random.device, dtype).reshape(*matrix, -1)

    def user_energies(self) -> Tensor:
        return self.energies * self.gain**2

    def draw(self, random: FrameRandom, dtype: torch.dtype, symbols: int) -> Tensor:
        return self._checked_draw(random, dtype.to_real(), symbols).to(dtype) * self.gain
