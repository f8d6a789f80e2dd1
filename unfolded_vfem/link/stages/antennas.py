"""Receive antennas that are not alike."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .base import Scene, Stage, StageDraws, by_frame, gaussians
from .values import LARGEST_DB, Span, Value, amplitude_of, as_plain, checked_value

ByAntenna = float | Sequence[Value]


def _checked(name: str, given: object, low: float, high: float) -> tuple[Value, ...]:
    given = as_plain(given)
    listed = given if isinstance(given, tuple) and not isinstance(given, Span) else (given,)
    return tuple(checked_value(name, each, low, high) for each in listed)


class Antennas(Stage):
    """Antenna n gives gain_n exp(j phase_n) (r_n + w_n), where w is more white noise.

    Each argument is one number, or lists a value for each antenna. A list of one range, such as
    [(-3, 3)], draws from it for each antenna and frame.

    Args:
        gains_db, phases_deg: they act on the signal and on the noise, and are part of the channel.
        noises_db: each antenna's whole noise over the thermal noise, before its gain.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> vfem.Antennas(gains_db=[0, 20])(torch.ones(1, 2, 1)).flatten()
        tensor([ 1., 10.])
    """

    place = "receiver"

    def __init__(
        self,
        gains_db: ByAntenna = (0.0,),
        *,
        phases_deg: ByAntenna = (0.0,),
        noises_db: ByAntenna = (0.0,),
    ) -> None:
        super().__init__()
        self.gains_db = _checked("gains_db", gains_db, -LARGEST_DB, LARGEST_DB)
        self.phases_deg = _checked("phases_deg", phases_deg, -360, 360)
        self.noises_db = _checked("noises_db", noises_db, 0, LARGEST_DB)

    def check(self, scene: Scene) -> None:
        for name in "gains_db", "phases_deg", "noises_db":
            if (count := len(getattr(self, name))) not in (1, scene.antennas):
                raise ValueError(
                    f"{name} must list one value or {scene.antennas}, one for each antenna; got "
                    f"{count}. For a range write [(low, high)], or low..high"
                )
        if any(self.phases_deg) and not scene.is_complex:
            raise ValueError("phases_deg needs a complex link")
        if any(self.noises_db) and scene.transmitter is None:
            raise ValueError("noises_db needs a link, whose thermal noise it raises")

    def impair(self, signal: Tensor, random: StageDraws) -> Tensor:
        gains = self._gains(random)
        if random.noise_var is not None and any(self.noises_db):
            excess = (_drawn(self.noises_db, random) * (math.log(10) / 10)).expm1()
            deviation = by_frame((excess * random.noise_var.unsqueeze(1)).sqrt(), signal)
            signal = signal + deviation * gaussians(random, signal, *signal.shape[1:])
        return signal * by_frame(gains, signal)

    def true_channel(self, response: Tensor, random: StageDraws) -> Tensor:
        return response * by_frame(self._gains(random), response)

    def _gains(self, random: StageDraws) -> Tensor:
        gains = amplitude_of(_drawn(self.gains_db, random))
        phases = _drawn(self.phases_deg, random) * (math.pi / 180)
        return torch.polar(gains, phases) if random.scene.is_complex else gains


def _drawn(values: tuple[Value, ...], random: StageDraws) -> Tensor:
    """[B, N]."""
    for_all = values * (random.scene.antennas // len(values))
    return torch.stack([random.value(value) for value in for_all], 1)
