"""A receiver whose two branches are not alike."""

import math

import torch
from torch import Tensor

from .base import Scene, Stage, StageDraws, by_frame
from .time_domain import in_time
from .values import Value, amplitude_of, checked_db, checked_value


class IQImbalance(Stage):
    """The Q branch has the gain g and the phase error p, at all antennas alike:

        y = Re r + j g Im(r exp(-j p)) = r (1 + g exp(-j p)) / 2 + conj(r) (1 - g exp(j p)) / 2

    On OFDM slots the second term mirrors each subcarrier at F // 2. That image is weaker than the
    signal by the factor (1 + 2 g cos p + g^2) / (1 - 2 g cos p + g^2).

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> vfem.IQImbalance(gain_db=20)(torch.tensor([[[1 + 1j]]]))
        tensor([[[1.+10.j]]])
    """

    place = "receiver"

    def __init__(self, gain_db: Value = 0.0, phase_deg: Value = 0.0) -> None:
        super().__init__()
        self.gain_db = checked_db("gain_db", gain_db)
        self.phase_deg = checked_value("phase_deg", phase_deg, -90, 90)

    def check(self, scene: Scene) -> None:
        if not scene.is_complex:
            raise ValueError("IQ imbalance needs a complex link, such as one of qpsk")

    def impair(self, signal: Tensor, random: StageDraws) -> Tensor:
        gain = amplitude_of(random.value(self.gain_db))
        branch = torch.polar(gain, random.value(self.phase_deg) * (-math.pi / 180))

        def unbalanced(samples: Tensor) -> Tensor:
            return torch.complex(samples.real, (samples * by_frame(branch, samples)).imag)

        # Oversampled, or the lowest subcarrier would be its own image.
        return in_time(signal, unbalanced, oversampling=2)
