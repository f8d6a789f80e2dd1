"""OFDM channels from a user's file."""

import copy
import math
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..channel.grid import GridSize, OFDMGrid
from ..kernels.random.op import FrameRandom
from .channel_file import read_channel_file
from .channel_model import ChannelModel

_LEARNING = ("training", "validation")
_TOLERATED_DB = 2.5


class ChannelSet(ChannelModel):
    """Slots [B, N, K, S, F], taken in turn.

    The first share `held_out` is for evaluation. Training, validation and a fitted prior get the
    rest, so they never see a channel that is evaluated on. The arguments are settings.
    """

    is_complex = varies = True

    def __init__(
        self,
        grid: OFDMGrid | GridSize,
        chips: int | None,
        channel_set: str,
        held_out: float,
        channel_axes: str | None = None,
        normalise: str = "none",
        snr_db: float | None = None,
    ) -> None:
        path = Path(channel_set)
        slots, powers, has_phases, self.digest = read_channel_file(path, channel_axes, grid.symbols)
        if not has_phases:
            warnings.warn(
                f"{path} holds only real numbers, so its channels have no phases. Save complex "
                "gains, not their magnitudes or real parts",
                stacklevel=2,
            )
        if slots.shape[3] == 1:  # static over the slot
            slots = np.broadcast_to(slots, (*slots.shape[:3], grid.symbols, slots.shape[4]))
        super().__init__(grid.users, chips or slots.shape[1])
        wanted = self.chips, grid.users, grid.symbols, grid.subcarriers
        names = "antennas", "users", "ofdm_symbols", "subcarriers"
        for name, own, stored in zip(names, wanted, slots.shape[1:], strict=True):
            if own != stored:
                raise ValueError(f"{name} is {own}, but {path} has {stored}, as [B, N, K, S, F]")
        if normalise == "none" and snr_db is None:  # an SNR counts the power that the set has
            _warn_of_power(path, powers.mean())
        divisors = {"none": 1.0, "set": powers.mean(), "slots": powers}[normalise]
        self.slots = slots
        self.gains = np.ones_like(powers) / np.sqrt(np.where(divisors > 0, divisors, 1))
        self.powers = powers * self.gains**2
        self.chosen = range(len(slots))
        self.skipped = 0
        self.split = math.ceil(held_out * len(slots))

    def for_purpose(self, purpose: str) -> "ChannelSet":
        part = copy.copy(self)
        is_learning = purpose in _LEARNING
        part.chosen = self.chosen[self.split :] if is_learning else self.chosen[: self.split]
        if not part.chosen:
            raise ValueError(f"held_out leaves none of the {len(self.slots)} slots for {purpose}")
        return part

    def later(self, transmission: int) -> "ChannelSet":
        """The slots that follow in the file."""
        moved = copy.copy(self)
        moved.skipped = transmission
        return moved

    def user_energies(self) -> Tensor:
        return torch.as_tensor(self.chips * self.powers[self.chosen].mean(0))

    def draw(self, random: FrameRandom, dtype: torch.dtype, symbols: int) -> Tensor:
        first = random.first + self.skipped
        numbers = self.chosen.start + (first + np.arange(random.frames)) % len(self.chosen)
        chosen = self.slots[numbers]
        native = np.ascontiguousarray(chosen, chosen.dtype.newbyteorder("="))
        gains = torch.from_numpy(self.gains[numbers]).to(random.device, dtype.to_real())
        return torch.from_numpy(native).to(random.device, dtype) * gains[:, None, :, None, None]


def _warn_of_power(path: Path, power: float) -> None:
    decibels = 10 * math.log10(power) if power else -math.inf
    if abs(decibels) > _TOLERATED_DB:
        warnings.warn(
            f"the channels in {path} have a mean power of {decibels:.1f} dB. Eb/N0 assumes 0 dB, "
            "so the curve is shifted by as much. Set normalise (--normalise) to `set` for one "
            "factor on all, or to `slots` to take out each user's path loss in each slot",
            stacklevel=2,
        )
