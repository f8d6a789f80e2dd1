"""Constellations in plain torch.

A symbol has `parts` real dimensions, user k's at D = parts * k and after. Its bits fall into groups
of `depth` that each choose some of them: a square QAM has two groups of one dimension, and any
other constellation one group for both. `by_dimension` arranges LLRs by group, as [B, G, depth, T].
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ...support.registry import MODULATIONS
from ..constants import making_tables, placed
from ..elementwise.tensor import soft_bits_tensor
from ..library import has_values
from ..marginals.tensor import extrinsic_llrs, pattern_weights, relative_weights


def pattern_signs(bits: int, like: Tensor) -> Tensor:
    """Every pattern of `bits` bits as +-1, [2^bits, bits], bit 0 leading."""
    shifts = torch.arange(bits - 1, -1, -1, device=like.device)
    patterns = torch.arange(1 << bits, device=like.device).unsqueeze(-1) >> shifts & 1
    return (1 - 2 * patterns).to(like.dtype)


def _planes(values: Tensor) -> Tensor:
    """[B, G, n, T] as [n, B * G * T]: torch is slow along short last axes."""
    return values.movedim(2, 0).contiguous().flatten(1)


def _point_planes(log_weights: Tensor) -> Tensor:
    """[B, G, T, P] as [P, B * G * T]."""
    return log_weights.movedim(-1, 0).contiguous().flatten(1)


class Mapping:
    """LLRs are [B, K, T*m], and the moments and cavities of real dimensions [B, D, T].

    Log-weights of each group's P = 2^depth points are [B, G, T, P].
    """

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
        """A group's points in the order of their labels, [2^depth, span]. Do not write to it."""
        raise NotImplementedError

    def edge(self, table: Tensor) -> Any:
        """The largest size in its `table`, as a number or a tensor."""
        return table.detach().abs().max()

    def by_dimension(self, llr: Tensor) -> Tensor:
        return llr.unflatten(-1, (-1, self.bits)).mT

    def by_user(self, llr: Tensor) -> Tensor:
        return llr.mT.flatten(2)

    def log_likelihood(self, shift: Tensor, precision: Tensor) -> Tensor:
        """shift x - precision x^2 / 2 at each point, less a constant."""
        table = self.table(shift)
        frames, _, times = shift.shape
        shift = _planes(shift.unflatten(1, (-1, self.span)))
        precision = _planes(precision.unflatten(1, (-1, self.span)))
        precision = precision.clamp(min=1e-12)
        edge = self.edge(table)
        # Measured from near the best point, so that close contests keep their digits at high SNR.
        centre = (shift / precision).detach().clamp(-edge, edge)
        offset = table.unsqueeze(-1) - centre
        slope = shift.addcmul(precision, centre, value=-1).addcmul(precision, offset, value=-0.5)
        metric = (offset * slope).sum(1)
        return metric.unflatten(1, (frames, -1, times)).movedim(0, -1)

    def log_prior(self, llr: Tensor) -> Tensor:
        """log P(point), for independent bits."""
        grouped = self.by_dimension(llr)
        weights = pattern_weights(_planes(grouped)).log_softmax(0)
        return weights.unflatten(1, (*grouped.shape[:2], -1)).movedim(0, -1)

    def moments_given(self, log_likelihood: Tensor | None, prior: Tensor) -> tuple[Tensor, Tensor]:
        """Each dimension's mean and variance under the prior, times any likelihood."""
        grouped = self.by_dimension(prior)
        table = self.table(prior)
        log_weights = pattern_weights(_planes(grouped))
        if log_likelihood is not None:
            log_weights = _point_planes(log_likelihood) + log_weights
        weights = relative_weights(log_weights, 0)[0]
        weights = weights / weights.sum(0)
        mean = table.mT @ weights
        variance = (weights.unsqueeze(1) * (table.unsqueeze(-1) - mean).square()).sum(0)
        if self.span == 2:  # a circular Gaussian, whose two parts are independent given the samples
            variance = variance.mean(0).expand_as(mean)
        shape = self.span, *grouped.shape[:2], -1
        mean = mean.reshape(shape).movedim(0, 2).flatten(1, 2)
        variance = variance.reshape(shape).movedim(0, 2).flatten(1, 2)
        return mean, variance

    def extrinsic_given(self, log_likelihood: Tensor, prior: Tensor) -> Tensor:
        """Each bit's LLR from the likelihood and the priors of its group's other bits."""
        grouped = self.by_dimension(prior)
        llrs = extrinsic_llrs(_point_planes(log_likelihood), _planes(grouped))
        return self.by_user(llrs.view(self.depth, *grouped.shape[:2], -1).movedim(0, 2))

    def prior_moments(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        return self.moments_given(None, llr)

    def demap(self, shift: Tensor, precision: Tensor, prior: Tensor) -> Tensor:
        """Extrinsic LLRs of the likelihood exp(shift x - precision x^2 / 2)."""
        return self.extrinsic_given(self.log_likelihood(shift, precision), prior)

    def tilted(self, shift: Tensor, precision: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The moments of that likelihood times the prior."""
        if self.depth == 1 and self.is_square:
            return self.prior_moments(prior + self.demap(shift, precision, prior))
        return self.moments_given(self.log_likelihood(shift, precision), prior)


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
        if has_values(like):
            return placed(_kept_levels(self.name, like.dtype), like.device)
        return _levels(self, like)

    def edge(self, table: Tensor) -> float:
        return ((1 << self.depth) - 1) * self.scale

    def prior_moments(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = soft_bits_tensor(self.by_dimension(llr).movedim(2, 0))
        return self.moments(means.unbind(), variances.unbind())

    def demap(self, shift: Tensor, precision: Tensor, prior: Tensor) -> Tensor:
        if self.depth == 1:
            return self.by_user((shift * (2 * self.scale)).unsqueeze(2))
        return super().demap(shift, precision, prior)


def _levels(square: Square, like: Tensor) -> Tensor:
    return square.level(pattern_signs(square.depth, like).unbind(1)).unsqueeze(-1)


@cache
@making_tables()
def _kept_levels(name: str, dtype: torch.dtype) -> Tensor:
    return _levels(Square(name), torch.empty(0, dtype=dtype, device="cpu"))
