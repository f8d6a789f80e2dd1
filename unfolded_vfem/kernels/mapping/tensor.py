"""Constellations in plain torch.

A symbol has `parts` real dimensions, user k's at D = parts * k and after. Its bits fall into groups
of `depth` that each choose some of them: a square QAM has two groups of one dimension, and any
other constellation one group for both. `by_dimension` arranges LLRs by group, as [B, G, depth, T].
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...support.registry import MODULATIONS
from ..elementwise.tensor import soft_bits_tensor
from ..limits import variance_floor
from ..marginals.tensor import extrinsic_llrs, pattern_weights, relative_weights

WIDEST_SITE = 20.0  # stands in for the negative variances that exact moment matching can ask for


def pattern_signs(bits: int, like: Tensor) -> Tensor:
    """Every pattern of `bits` bits as +-1, [2^bits, bits], bit 0 leading."""
    shifts = torch.arange(bits - 1, -1, -1, device=like.device)
    patterns = torch.arange(1 << bits, device=like.device).unsqueeze(-1) >> shifts & 1
    return (1 - 2 * patterns).to(like.dtype)


def _planes(values: Tensor) -> Tensor:
    """[B, G, n, T] as [n, B * G * T]: torch is slow along short last axes."""
    return values.movedim(2, 0).contiguous().flatten(1)


class Mapping:
    """LLRs are [B, K, T*m], and the moments and cavities of real dimensions [B, D, T]."""

    name: str
    bits: int
    parts: int
    depth: int
    is_square = False

    @property
    def span(self) -> int:
        """The real dimensions of a group."""
        return self.parts * self.depth // self.bits

    def table(self, like: Tensor) -> Tensor:
        """A group's points in the order of their labels, [2^depth, span]."""
        raise NotImplementedError

    def by_dimension(self, llr: Tensor) -> Tensor:
        return llr.unflatten(-1, (-1, self.bits)).mT

    def by_user(self, llr: Tensor) -> Tensor:
        return llr.mT.flatten(2)

    def _metric(self, shift: Tensor, precision: Tensor) -> Tensor:
        """shift x - precision x^2 / 2 at each point, less a constant: [2^depth, B * G * T]."""
        table = self.table(shift)
        shift = _planes(shift.unflatten(1, (-1, self.span)))
        precision = _planes(precision.unflatten(1, (-1, self.span)))
        precision = precision.clamp(min=1e-12)
        edge = table.detach().abs().max()
        # Measured from near the best point, so that close contests keep their digits at high SNR.
        centre = (shift / precision).detach().clamp(-edge, edge)
        offset = table.unsqueeze(-1) - centre
        return (offset * (shift - precision * centre - 0.5 * precision * offset)).sum(1)

    def _weighted_moments(self, metric: Tensor | float, llr: Tensor) -> tuple[Tensor, Tensor]:
        grouped = self.by_dimension(llr)
        table = self.table(llr)
        weights = relative_weights(metric + pattern_weights(_planes(grouped)), 0)[0]
        weights = weights / weights.sum(0)
        mean = table.mT @ weights
        variance = (weights.unsqueeze(1) * (table.unsqueeze(-1) - mean).square()).sum(0)
        if self.span == 2:  # a circular Gaussian, whose two parts are independent given the samples
            variance = variance.mean(0).expand_as(mean)
        shape = self.span, *grouped.shape[:2], -1
        mean = mean.reshape(shape).movedim(0, 2).flatten(1, 2)
        variance = variance.reshape(shape).movedim(0, 2).flatten(1, 2)
        return mean, variance

    def prior_moments(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        return self._weighted_moments(0.0, llr)

    def demap(self, shift: Tensor, precision: Tensor, prior: Tensor) -> Tensor:
        """Extrinsic LLRs of the likelihood exp(shift x - precision x^2 / 2)."""
        grouped = self.by_dimension(prior)
        llrs = extrinsic_llrs(self._metric(shift, precision), _planes(grouped))
        return self.by_user(llrs.view(self.depth, *grouped.shape[:2], -1).movedim(0, 2))

    def tilted(self, shift: Tensor, precision: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The moments of that likelihood times the prior."""
        if self.depth == 1 and self.is_square:
            return self.prior_moments(prior + self.demap(shift, precision, prior))
        return self._weighted_moments(self._metric(shift, precision), prior)

    def refit(
        self, prior: Tensor, cavity: Sequence[Tensor], site: Sequence[Tensor], steps: Tensor
    ) -> tuple[Tensor, Tensor]:
        """EP's new (mean, variance) of each site. `steps` is (damping, 1 / temperature)."""
        shift, precision = cavity
        mean, variance = site
        damping, sharp = steps.unbind()
        target_mean, target_variance = self.tilted(shift * sharp, precision * sharp, prior)
        held = damping / (1 + variance * precision)
        mean = (1 - damping) * target_mean + held * (mean + variance * shift)
        marginal = (1 - damping) * target_variance + held * variance
        room = (1 - damping) * (1 - target_variance * precision) + held  # 1 - marginal * precision
        room = torch.maximum(room, marginal / WIDEST_SITE).clamp(min=variance_floor(room.dtype))
        variance = marginal / room
        return mean + variance * (precision * mean - shift), variance


class Points(Mapping):
    """Any constellation, from its table."""

    def __init__(self, table: Tensor) -> None:
        self.points = table
        self.name = "points"
        self.parts = table.shape[1]
        self.bits = self.depth = int(table.shape[0]).bit_length() - 1

    def table(self, like: Tensor) -> Tensor:
        return self.points.to(like)


class Square(Mapping):
    """BPSK and Gray square QAM of unit energy.

    A level is scale * s_0 (2^(q-1) - s_1 (2^(q-2) - ...)). In 3GPP TS 38.211 s_i = 1 - 2 bit_i, and
    the bits of the two parts take turns. In IEEE 802.11 s_i = 2 bit_i - 1, and the real part's
    lead.
    """

    is_square = True

    def __init__(self, name: str) -> None:
        self.name = name
        self.bits = MODULATIONS[name]
        self.is_wifi = name.endswith("802.11")
        self.parts = min(2, self.bits)
        self.depth = self.bits // self.parts
        self.scale = (self.parts * (4**self.depth - 1) / 3) ** -0.5

    def by_dimension(self, llr: Tensor) -> Tensor:
        """Signed so that positive stands for s_i = 1."""
        if self.name == "bpsk":
            return llr.unsqueeze(2)
        if self.is_wifi:
            return -llr.unflatten(-1, (-1, self.parts, self.depth)).movedim(2, -1).flatten(1, 2)
        return llr.unflatten(-1, (-1, self.depth, self.parts)).permute(0, 1, 4, 3, 2).flatten(1, 2)

    def by_user(self, llr: Tensor) -> Tensor:
        if self.name == "bpsk":
            return llr.squeeze(2)
        split = llr.unflatten(1, (-1, self.parts))
        if self.is_wifi:
            planes = (-split).flatten(2, 3).unbind(2)
        else:
            planes = tuple(plane for bit in split.unbind(3) for plane in bit.unbind(2))
        # Stacking is ten times as fast as copying a permuted view.
        return torch.stack(planes, -1).flatten(2)

    def moments(self, means: Sequence[Any], variances: Sequence[Any]) -> tuple[Any, Any]:
        """A level's mean and variance from those of its independent s_i, of any number type."""
        mean = means[-1]
        variance = variances[-1]
        for bit in range(self.depth - 2, -1, -1):
            size = (1 << self.depth - 1 - bit) - mean
            mean = means[bit] * size
            variance = variance + variances[bit] * size * size
        return (mean, variance) if self.bits == 1 else (mean * self.scale, variance * self.scale**2)

    def level(self, signs: Sequence[Any]) -> Any:
        level = signs[-1]
        for bit in range(self.depth - 2, -1, -1):
            level = signs[bit] * ((1 << self.depth - 1 - bit) - level)
        return level if self.bits == 1 else level * self.scale

    def table(self, like: Tensor) -> Tensor:
        return self.level(pattern_signs(self.depth, like).unbind(1)).unsqueeze(-1)

    def prior_moments(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = soft_bits_tensor(self.by_dimension(llr).movedim(2, 0))
        return self.moments(means.unbind(), variances.unbind())

    def demap(self, shift: Tensor, precision: Tensor, prior: Tensor) -> Tensor:
        if self.depth == 1:
            return self.by_user((shift * (2 * self.scale)).unsqueeze(2))
        return super().demap(shift, precision, prior)
