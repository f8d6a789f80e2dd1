"""A narrowband interferer, or a DC error."""

import math

import torch
from torch import Tensor

from ...support.limits import MAX_SUBCARRIERS
from .base import Scene, Stage, StageDraws, by_frame
from .values import Value, checked_db, checked_value


class Tone(Stage):
    """Adds sqrt(P) exp(j (2 pi f t + phase)), with a random phase for each antenna and frame.

    A tone at the subcarrier k puts exp(j pi (k - i)) sinc(k - i) of its amplitude on subcarrier i.

    Args:
        power_db: P over one user's mean received power on one element.
        subcarrier: k, which may lie between two. By default it is at 0 Hz, which is F // 2, and the
            tone is a DC error. Links without OFDM have only that.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> silence = torch.zeros(1, 1, 14, 12, dtype=torch.complex64)
        >>> vfem.Tone(power_db=20, subcarrier=3)(silence)[0, 0, 0, 2:5].abs().round()
        tensor([ 0., 10.,  0.])
    """

    place = "air"

    def __init__(self, power_db: Value = 0.0, *, subcarrier: Value | None = None) -> None:
        super().__init__()
        self.power_db = checked_db("power_db", power_db)
        self.subcarrier = None
        if subcarrier is not None:
            self.subcarrier = checked_value("subcarrier", subcarrier, 0, MAX_SUBCARRIERS)

    def check(self, scene: Scene) -> None:
        if self.subcarrier is None:
            return
        if scene.grid is None:
            raise ValueError("subcarrier needs an OFDM link; leave it out for a DC error")
        checked_value("subcarrier", self.subcarrier, 0, scene.grid.subcarriers - 1)

    def impair(self, signal: Tensor, random: StageDraws) -> Tensor:
        grid = random.scene.grid
        amplitude = random.amplitude(self.power_db)
        phasors = random.complex_normal(signal.shape[1])
        phasors = phasors.sgn() if signal.is_complex() else phasors.real.sgn()
        gains = by_frame(amplitude.unsqueeze(1) * phasors, signal)
        if grid is None:
            return signal + gains
        centre = grid.subcarriers // 2
        place = random.value(centre if self.subcarrier is None else self.subcarrier).unsqueeze(1)
        distance = place - torch.arange(grid.subcarriers, device=signal.device)
        # sinc(d) exp(j pi d), from the fraction alone so that a far subcarrier keeps its digits.
        fraction = place - place.round()
        spectrum = _turned(fraction / 2) * fraction.sinc() * _ratio(fraction, distance)
        turns = (place - centre) * (grid.subcarrier_spacing * grid.symbol_duration)
        in_time = _turned(turns % 1 * torch.arange(grid.symbols, device=signal.device))
        return signal + gains * (in_time[:, None, :, None] * spectrum[:, None, None])


def _turned(turns: Tensor) -> Tensor:
    return torch.exp(2j * math.pi * turns)


def _ratio(fraction: Tensor, distance: Tensor) -> Tensor:
    """fraction / distance, and one where both are zero."""
    is_own = distance == 0
    return (fraction / distance.masked_fill(is_own, 1)).masked_fill(is_own, 1)
