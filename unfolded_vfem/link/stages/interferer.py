"""A sender whom the receiver is not told of."""

from functools import lru_cache

import torch
from torch import Tensor

from ...channel.grid import PRB, GridSize
from ...channel.modulation import modulate
from ...support.messages import one_of, usual_name
from ...support.registry import MODULATIONS, TDL_PROFILES
from ..tdl import TDL
from .base import Scene, Stage, StageDraws, by_frame, gaussians
from .values import Indices, Value, checked_db, checked_indices, checked_number, mask_of

_OF_GRIDS = {"prbs", "symbols", "profile", "delay_spread", "doppler"}


@lru_cache(maxsize=16)
def _fading(grid: GridSize, antennas: int, profile: str, spread: float, doppler: float) -> TDL:
    with torch.inference_mode(False):  # or training could not use it later
        return TDL(grid, antennas, [profile], [spread], [doppler], 0.0)


class Interferer(Stage):
    """Adds sqrt(P) g b, for random symbols b and a channel g of unit power at each antenna.

    On OFDM slots g is a tapped delay line, and b fills the places that it covers, pilots included.
    On other links g is one Gaussian gain for each antenna and frame.

    Its antennas are uncorrelated, and it has a new channel in each retransmission.

    Args:
        power_db: P over one user's mean received power, on the places that it covers.
        modulation: a constellation's name, or "gaussian". By default 16-QAM, or BPSK if
            the link is real.
        prbs, symbols: the resource blocks and the OFDM symbols that it covers; all by default.
        profile, delay_spread, doppler: of its channel, as the settings of those names.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> silence = torch.zeros(1, 1, 14, 36, dtype=torch.complex64)
        >>> heard = vfem.Interferer(power_db=5, prbs=[1])(silence)
        >>> heard.view(14, 3, 12).ne(0).any(2).any(0)
        tensor([False,  True, False])
    """

    place = "air"

    def __init__(
        self,
        power_db: Value = 0.0,
        *,
        modulation: str | None = None,
        prbs: Indices = None,
        symbols: Indices = None,
        profile: str = "C300",
        delay_spread: float = 1e-7,
        doppler: float = 100.0,
    ) -> None:
        super().__init__()
        self.power_db = checked_db("power_db", power_db)
        self.modulation = None
        if modulation is not None:
            name = usual_name(str(modulation).lower())
            self.modulation = one_of("modulation", name, (*MODULATIONS, "gaussian"))
        self.prbs = checked_indices("prbs", prbs)
        self.symbols = checked_indices("symbols", symbols)
        self.profile = one_of("profile", str(profile).upper().removeprefix("TDL-"), TDL_PROFILES)
        self.delay_spread = checked_number("delay_spread", delay_spread, 0, 1e-3)
        self.doppler = checked_number("doppler", doppler, 0, 1e6)

    def check(self, scene: Scene) -> None:
        if scene.grid is not None:
            self._covered(scene.grid)
        elif of_grids := _OF_GRIDS & self.options().keys():
            raise ValueError(f"{min(of_grids)} needs an OFDM link, such as the channel tdl")
        if not (scene.is_complex or self.modulation in (None, "bpsk", "gaussian")):
            raise ValueError(f"{self.modulation} needs a complex link; use bpsk or gaussian")

    def _covered(self, grid: GridSize) -> Tensor:
        """[S, F] of bool."""
        blocks = mask_of("prbs", self.prbs, -(-grid.subcarriers // PRB))
        in_time = mask_of("symbols", self.symbols, grid.symbols).unsqueeze(1)
        return in_time & blocks.repeat_interleave(PRB)[: grid.subcarriers]

    def impair(self, signal: Tensor, random: StageDraws) -> Tensor:
        antennas = random.scene.antennas
        grid = random.scene.grid
        amplitude = random.amplitude(self.power_db)
        if grid is None:
            channel = gaussians(random, signal, antennas, 1)
        else:
            model = _fading(grid, antennas, self.profile, self.delay_spread, self.doppler)
            channel = model.draw(random.source(), signal.dtype, 0).squeeze(2)
            channel = channel * self._covered(grid).to(signal.device)
        return signal + channel * (by_frame(amplitude, signal) * self.sent(signal, random))

    def sent(self, like: Tensor, random: StageDraws) -> Tensor:
        """Its symbols of unit power, [B, 1, ...], for a signal `like` this."""
        shape = like.shape[2:]
        if self.modulation == "gaussian":
            return gaussians(random, like, 1, *shape)
        name = self.modulation or ("16qam" if like.is_complex() else "bpsk")
        bits = random.source().bits(0, shape.numel() * MODULATIONS[name])
        return modulate(bits.to(like.dtype.to_real()), name).view(-1, 1, *shape)
