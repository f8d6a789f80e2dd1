"""BPSK and Gray square QAM, labelled as in 3GPP TS 38.211.

Detectors treat a QAM symbol as two real PAM symbols. They hold LLRs by real dimension, as
[B, D, depth, T] with user k's parts at D = 2k and 2k + 1.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.checks import check_bits
from ..kernels.marginals import extrinsic_llrs
from ..messages import one_of
from ..names import MODULATIONS


class Modulation:
    """A PAM level is scale * s_0 (2^(q-1) - s_1 (2^(q-2) - ...)), with s_i = 1 - 2 bit_i."""

    def __init__(self, name: str) -> None:
        self.name = one_of("modulation", name, MODULATIONS)
        self.bits = MODULATIONS[name]
        self.parts = min(2, self.bits)  # real dimensions of a symbol
        self.depth = self.bits // self.parts  # bits of one of them
        self.scale = (self.parts * (4**self.depth - 1) / 3) ** -0.5

    def by_dimension(self, llr: Tensor) -> Tensor:
        """[B, K, T * bits] to [B, D, depth, T]."""
        split = llr.unflatten(-1, (-1, self.depth, self.parts))
        return split.permute(0, 1, 4, 3, 2).flatten(1, 2)

    def by_user(self, llr: Tensor) -> Tensor:
        """[B, D, depth, T] to [B, K, T * bits]."""
        return llr.unflatten(1, (-1, self.parts)).permute(0, 1, 4, 3, 2).flatten(2)

    def moments(
        self, means: Sequence[Tensor], variances: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """A level's mean and variance from those of its independent +-1 bits."""
        mean, variance = means[-1], variances[-1]
        for bit in range(self.depth - 2, -1, -1):
            size = (1 << self.depth - 1 - bit) - mean
            mean, variance = means[bit] * size, variance + variances[bit] * size * size
        return (mean, variance) if self.bits == 1 else (mean * self.scale, variance * self.scale**2)

    def level(self, signs: Tensor) -> Tensor:
        """Levels [..., T] from bits of +-1, [..., depth, T]."""
        return self.moments(signs.unbind(-2), torch.zeros_like(signs).unbind(-2))[0]

    def levels(self, like: Tensor) -> Tensor:
        """All levels, [2^depth, 1], in the order of their labels."""
        return self.level(pattern_signs(self.depth, like).unsqueeze(-1))

    def level_metric(self, shift: Tensor, precision: Tensor) -> Tensor:
        """shift x - precision x^2 / 2 at each level, less a constant: [2^depth, B * D * T]."""
        shift, precision = shift.flatten(), precision.expand_as(shift).flatten().clamp(min=1e-12)
        # Measured from near the best level, so that close contests keep their digits at high SNR.
        edge = ((1 << self.depth) - 1) * self.scale
        centre = (shift / precision).detach().clamp(-edge, edge)
        offset = self.levels(shift) - centre
        return offset * (shift - precision * centre - 0.5 * precision * offset)

    def demap(self, shift: Tensor, precision: Tensor, prior: Tensor) -> Tensor:
        """Extrinsic LLRs, shaped as `prior`, of the likelihood exp(shift x - precision x^2 / 2)."""
        if self.depth == 1:
            return (shift * (2 * self.scale)).unsqueeze(2)
        llrs = extrinsic_llrs(self.level_metric(shift, precision), bit_planes(prior))
        return llrs.view(self.depth, *shift.shape).movedim(0, 2)


def bit_planes(llr: Tensor) -> Tensor:
    """[B, D, depth, T] as [depth, B * D * T]: torch is slow along short last axes."""
    return llr.movedim(2, 0).contiguous().flatten(1)


def pattern_signs(bits: int, like: Tensor) -> Tensor:
    """Every pattern of `bits` bits as +-1, [2^bits, bits], bit 0 leading."""
    shifts = torch.arange(bits - 1, -1, -1, device=like.device)
    patterns = torch.arange(1 << bits, device=like.device).unsqueeze(-1) >> shifts & 1
    return (1 - 2 * patterns).to(like.dtype)


def modulate(bits: Tensor, modulation: str = "bpsk") -> Tensor:
    """Bits [..., n] to symbols [..., ceil(n / m)] of unit mean energy; zeros fill the last one.

    BPSK is real, with bit 0 sent as +1. Float64 bits give double precision.

    >>> modulate(torch.tensor([0, 0, 1, 0]), "16qam") * 10**0.5
    tensor([3.+1.j])
    """
    check_bits(bits)
    scheme = Modulation(modulation)
    signs = 1 - 2 * bits.to(torch.float64 if bits.dtype == torch.float64 else torch.float32)
    if scheme.bits == 1:
        return signs
    signs = pad(signs, (0, -bits.shape[-1] % scheme.bits), value=1.0)
    levels = scheme.level(signs.unflatten(-1, (-1, scheme.depth, 2)))
    return torch.complex(levels[..., 0], levels[..., 1])
