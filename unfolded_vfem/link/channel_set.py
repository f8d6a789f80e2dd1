"""OFDM channels from a user's file."""

import copy
import hashlib
import math
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..channel.grid import OFDMGrid
from ..formats.arrays import read_arrays
from ..kernels.random.op import FrameRandom
from .channel_model import ChannelModel

_LEARNING = ("training", "validation")


def _only_array(names: list[str]) -> list[str]:
    if "channels" not in names and len(names) != 1:
        raise ValueError(f"it must hold one array, or one named channels; it has {names[:8]}")
    return ["channels"] if "channels" in names else names


@lru_cache(maxsize=2)
def _read(path: Path, *_: int) -> tuple[np.ndarray, str]:
    """The array, and a hash of its values. The other arguments only keep the cache fresh."""
    with open(path, "rb") as file:
        is_npy = file.read(6) == b"\x93NUMPY"
    if not is_npy:
        (array,) = read_arrays(path, _only_array).values()
    else:
        try:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        except Exception as error:  # a damaged header raises whatever parsing it does
            raise ValueError(f"{path} is damaged, cut short or pickled ({error})") from None
    if array.ndim != 5 or array.dtype.kind not in "fc" or not array.size:
        found = f"{array.dtype} {list(array.shape)}"
        raise ValueError(f"{path} must hold complex channels [B, N, K, S, F], got {found}")
    total = hashlib.sha256(str(array.shape).encode())
    for index, slot in enumerate(array):
        if not np.isfinite(slot).all():
            raise ValueError(f"{path}: slot {index} contains NaN or infinity")
        total.update(np.ascontiguousarray(slot, np.complex64).data)
    return array, total.hexdigest()


class ChannelSet(ChannelModel):
    """Slots [B, N, K, S, F], taken in turn.

    The first share `held_out` is for evaluation. Training, validation and a fitted prior get the
    rest, so they never see a channel that is evaluated on.
    """

    is_complex = varies = True

    def __init__(
        self, grid: OFDMGrid, chips: int | None, channel_set: str, held_out: float
    ) -> None:
        path = Path(channel_set)
        if not path.is_file():
            raise FileNotFoundError(
                f"there is no channel set {path}; examples/uma_channels.py shows how to make one"
            )
        status = path.stat()
        self.slots, self.digest = _read(path.resolve(), status.st_mtime_ns, status.st_size)
        super().__init__(grid.users, chips or self.slots.shape[1])
        wanted = self.chips, grid.users, grid.symbols, grid.subcarriers
        names = "antennas", "users", "ofdm_symbols", "subcarriers"
        for name, own, stored in zip(names, wanted, self.slots.shape[1:], strict=True):
            if own != stored:
                raise ValueError(f"{name} is {own}, but {path} has {stored}, as [B, N, K, S, F]")
        self.split = math.ceil(held_out * len(self.slots))

    def for_purpose(self, purpose: str) -> "ChannelSet":
        part = copy.copy(self)
        part.slots = self.slots[self.split :] if purpose in _LEARNING else self.slots[: self.split]
        if not len(part.slots):
            raise ValueError(f"held_out leaves none of the {len(self.slots)} slots for {purpose}")
        return part

    def user_energies(self) -> Tensor:
        each = (np.square(np.abs(slot), dtype=float).sum(0).mean((1, 2)) for slot in self.slots)
        return torch.as_tensor(sum(each) / len(self.slots))

    def draw(self, random: FrameRandom, dtype: torch.dtype, symbols: int) -> Tensor:
        chosen = self.slots[(random.first + np.arange(random.frames)) % len(self.slots)]
        native = np.ascontiguousarray(chosen, chosen.dtype.newbyteorder("="))
        return torch.from_numpy(native).to(random.device, dtype)
