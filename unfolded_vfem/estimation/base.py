"""The base class of M steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..channel.grid import OFDMGrid, interpolated
from ..channel.model import of_parts
from ..channel.modulation import Modulation
from ..channel.observation import Observation
from ..kernels.mapping.op import symbol_moments
from ..kernels.precision import full_precision
from ..parts.base import Part

ESTIMABLE = frozenset({"noise", "amplitudes", "channel"})


class SoftSymbols(NamedTuple):
    """The decoder's posterior belief about the symbols b, taken as independent.

    With transform precoding, the moments are those on the subcarriers.
    """

    mean: Tensor
    """E b, [B, K, T], in the type of the received samples."""
    variance: Tensor
    """E |b - mean|^2, [B, K, T]."""
    llr: Tensor
    """The posterior LLRs of their bits, [B, K, T*m]."""


def soft_symbols(scheme: Modulation, posterior: Tensor, dtype: torch.dtype) -> SoftSymbols:
    mean, variance = symbol_moments(scheme, posterior)
    if scheme.parts == 2:
        mean = of_parts(mean)
        variance = variance[:, 0::2] + variance[:, 1::2]
    return SoftSymbols(mean.to(dtype), variance, posterior)


class Rival(NamedTuple):
    """Another start for some of the frames."""

    frames: Tensor  # their indices
    observation: Observation  # of those frames alone


class MStep(Part):
    """Estimates the noise and the channel again, from the decoder's belief about the symbols.

    `given` is the caller's observation, whose amplitudes or channel are the prior's mean, and
    `current` has the estimates so far. Ours minimise E_Q[-log p(r | b)] + `divergence`.
    A method gets by keyword the `learnables` that name it as their `used_by`.
    """

    estimates = ESTIMABLE
    """What it may change, of "noise", "amplitudes" and "channel". Those get learned dampings."""
    refines = True  # after `start`
    finds_gain = False  # the samples' scale, which is then unknown

    def start(self, given: Observation) -> Observation:
        """The estimates that the first detection uses."""
        return given

    def alternatives(self, current: Observation) -> list[Observation]:
        """Starts that only the code can tell apart. The receiver tries each, frame by frame."""
        return [current]

    def rival(self, current: Observation, user: int) -> Rival | None:
        """The same for one user's part of the start, and only in the frames that are in doubt."""
        return None

    def for_detection(self, current: Observation) -> Observation:
        """What the detector works on, for which the channel's uncertainty is more noise."""
        return current.with_error_as_noise()

    def for_decoding(self, extrinsic: Tensor, message: Tensor, decoded: Tensor) -> Tensor:
        """What the decoder gets of the detector's `extrinsic` LLRs, given both ones' last."""
        return extrinsic

    def bit_beliefs(self, message: Tensor, decoded: Tensor) -> Tensor:
        """The LLRs that its symbols come from, given the detector's and the decoder's extrinsic."""
        return message + decoded

    def forward(
        self, given: Observation, current: Observation, symbols: SoftSymbols, **learned: Tensor
    ) -> Observation:
        """`current` with new estimates."""
        with full_precision(given.received.device):
            return self.update(given, current, symbols, **learned)

    def update(self, given: Observation, current: Observation, symbols: SoftSymbols) -> Observation:
        raise NotImplementedError

    def channel_power(self, current: Observation) -> Tensor:
        """Each user's mean |h|^2 as estimated, [B, K], without a gradient."""
        parts = torch.view_as_real(current.response.detach().resolve_conj())
        energies = torch.linalg.vector_norm(parts.flatten(3), dim=3).square()
        return energies.mean(1) / parts.shape[3]

    def channel_on_grid(self, current: Observation) -> Tensor:
        """The estimate on all places of the observation's grid, [B, N, K, S, F]."""
        assert isinstance(current.layout, OFDMGrid)
        return interpolated(current.layout, current.response.expand(-1, -1, -1, current.times))

    def misfits(self, current: Observation, symbols: SoftSymbols) -> Tensor:
        """Which frames' samples show that their channel does not fit the prior, [B] of bool."""
        return torch.zeros_like(current.amplitudes[:, 0], dtype=torch.bool)

    def divergence(self, given: Observation, current: Observation) -> Tensor:
        """Its term of the free energy, [B]: -log p(estimates), or KL(belief || prior)."""
        return torch.zeros_like(given.amplitudes[:, 0])
