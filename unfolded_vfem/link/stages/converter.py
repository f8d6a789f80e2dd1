"""An analogue-to-digital converter."""

from functools import cache

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from ...support.messages import count_within
from .base import Stage, StageDraws, by_frame
from .time_domain import in_time
from .values import as_plain, checked_value

_MOST_BITS = 12


@cache
def best_step(bits: int) -> float:
    """Of the uniform quantiser with the least squared error on a Gaussian of variance one."""
    levels = np.arange(2 ** (bits - 1)) + 0.5  # the positive ones, in steps

    def slope(step: float) -> float:  # of the error; zero where it is orthogonal to the output
        edges = np.append(step * (levels - 0.5), np.inf)
        chances = -np.diff(special.ndtr(-edges))
        means = -np.diff(np.exp(-edges * edges / 2)) / np.sqrt(2 * np.pi)
        return float(levels @ (step * levels * chances - means))

    return optimize.brentq(slope, 2 / 2**bits, 16 / 2**bits)


class Converter(Stage):
    """Rounds I and Q of each sample in time to the nearest of 2^bits levels:

        y = step (clamp(floor(x / step), -2^(bits - 1), 2^(bits - 1) - 1) + 1 / 2)

    The step is the best for a Gaussian input with that antenna's mean power in that frame, as under
    an ideal gain control. An OFDM symbol has F samples.

    Rounding has no slope, so the gradient is that of the clipping alone (straight through).

    Args:
        bits: 1 to 12, or (low, high) for any of those and the numbers between.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> vfem.Converter(bits=1)(torch.tensor([[[1.0, -1.0]]]))
        tensor([[[ 0.7979, -0.7979]]])
    """

    place = "receiver"

    def __init__(self, bits: int | tuple[int, int]) -> None:
        super().__init__()
        checked_value("bits", bits, 1, _MOST_BITS)
        given = as_plain(bits)
        ends = given if isinstance(given, tuple) else (given, given)
        low, high = (count_within("bits", end, 1, _MOST_BITS) for end in ends)
        self.bits = low if low == high else (low, high)

    def impair(self, signal: Tensor, random: StageDraws) -> Tensor:
        low, high = self.bits if isinstance(self.bits, tuple) else (self.bits, self.bits)
        drawn = random.value((low, high + 1) if low < high else low).floor().clamp(max=high)
        steps = drawn.new_tensor([best_step(bits) for bits in range(low, high + 1)])
        relative_step = steps[drawn.long() - low]

        def quantised(samples: Tensor) -> Tensor:
            parts = torch.view_as_real(samples) if samples.is_complex() else samples.unsqueeze(-1)
            half = by_frame(2 ** (drawn - 1), parts)
            parts = _rounded(parts, by_frame(relative_step, parts), half)
            return torch.view_as_complex(parts) if samples.is_complex() else parts.squeeze(-1)

        return in_time(signal.resolve_conj(), quantised)


def _rounded(parts: Tensor, relative_step: Tensor, half: Tensor) -> Tensor:
    """Real values [B, N, S, T, parts], to `half` levels on either side."""
    power = parts.detach().square().mean((2, 3, 4), keepdim=True)
    step = relative_step * power.clamp(min=torch.finfo(power.dtype).tiny).sqrt()
    clipped = parts.clamp(-half * step, half * step)
    levels = (parts.detach() / step).floor().clamp(-half, half - 1) + 0.5
    return levels * step + (clipped - clipped.detach())
