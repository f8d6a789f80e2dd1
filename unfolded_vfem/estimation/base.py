"""What a receiver needs from an M step."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..channel.modulation import Modulation
from ..channel.observation import Observation
from ..kernels.mapping.op import symbol_moments
from ..kernels.precision import full_precision

ESTIMABLE = frozenset({"noise", "amplitudes", "channel"})


class SoftSymbols(NamedTuple):
    """The decoder's posterior belief about the symbols b, taken as independent."""

    mean: Tensor
    """E b, [B, K, T], in the type of the received samples."""
    variance: Tensor
    """E |b - mean|^2, [B, K, T]."""
    llr: Tensor
    """The posterior LLRs of their bits, [B, K, T*m]."""


def soft_symbols(scheme: Modulation, posterior: Tensor, dtype: torch.dtype) -> SoftSymbols:
    mean, variance = symbol_moments(scheme, posterior)
    if scheme.parts == 2:
        mean = torch.complex(mean[:, 0::2], mean[:, 1::2])
        variance = variance[:, 0::2] + variance[:, 1::2]
    return SoftSymbols(mean.to(dtype), variance, posterior)


class MStep(nn.Module):
    """The base of our M steps. A user's is any module with this `forward`; the rest is optional.

    `given` is the caller's observation, whose amplitudes or channel are the prior's mean, and
    `current` has the estimates so far. Ours minimise E_Q[-log p(r | b)] + `divergence`.
    """

    estimates = ESTIMABLE  # what it may change
    refines = True  # after `start`

    def start(self, given: Observation) -> Observation:
        """The estimates that the first detection uses."""
        return given

    def alternatives(self, current: Observation) -> list[Observation]:
        """Starts that only the code can tell apart. The receiver tries each, frame by frame."""
        return [current]

    def forward(
        self, given: Observation, current: Observation, symbols: SoftSymbols, **knobs: Tensor
    ) -> Observation:
        """`current` with new estimates."""
        with full_precision(given.received.device):
            return self.update(given, current, symbols, **knobs)

    def update(self, given: Observation, current: Observation, symbols: SoftSymbols) -> Observation:
        raise NotImplementedError

    def divergence(self, given: Observation, current: Observation) -> Tensor:
        """Its term of the free energy, [B]: -log p(estimates), or KL(belief || prior)."""
        return torch.zeros_like(given.amplitudes[:, 0])


def estimates_of(step: nn.Module | None) -> frozenset[str]:
    return frozenset() if step is None else getattr(step, "estimates", ESTIMABLE)
