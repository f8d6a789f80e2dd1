"""Impulsive noise."""

from torch import Tensor

from .base import Stage, StageDraws, by_frame, gaussians
from .time_domain import in_time
from .values import Value, checked_db, checked_value


class Impulses(Stage):
    """Bernoulli-Gaussian noise: each sample gets sqrt(P) w with the given `probability`.

    An impulse hits all antennas at once, each with a Gaussian w of its own. An OFDM symbol has F
    samples, and the FFT spreads an impulse over all its subcarriers.

    Args:
        power_db: P over one user's mean received power. The mean power is `probability` times P.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> noise = vfem.Impulses(power_db=20, probability=0.1)(torch.zeros(1, 1, 100_000))
        >>> round(noise.count_nonzero().item() / 100_000, 1)
        0.1
    """

    place = "air"

    def __init__(self, power_db: Value = 20.0, probability: Value = 1e-3) -> None:
        super().__init__()
        self.power_db = checked_db("power_db", power_db)
        self.probability = checked_value("probability", probability, 0, 1)

    def impair(self, signal: Tensor, random: StageDraws) -> Tensor:
        amplitude = random.amplitude(self.power_db)
        probability = random.value(self.probability)

        def impulses(silence: Tensor) -> Tensor:
            is_hit = random.uniform(1, *silence.shape[2:]) < by_frame(probability, silence)
            return is_hit * gaussians(random, silence, *silence.shape[1:])

        spread = in_time(signal.new_zeros(signal.shape), impulses)
        return signal + by_frame(amplitude, signal) * spread
