"""Groups of samples whose noise is far above the rest.

A group has the usual variance, or one of its own. Its own costs a toll in the free energy, so it
is believed with the probability sigmoid(surprise - toll).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..channel_belief import ChannelBelief
from .region import Region

_TINY = 1e-20
_TOLL = 9.0  # nats
_USUAL_SPREAD = 0.4  # of the logarithm of the antennas' noises, which is not worth a factor
_WIDEST_SPREAD = 1e6
OWN_ERROR = 8.0  # times what an expansion drops on average, as at a band's edge
FINEST = 1e-6  # of the pilots' power: no estimate is trusted further
_FRAME = (1, 2, 3)


def surprise(ratio: Tensor, count: Tensor | float) -> Tensor:
    """In nats, of `count` complex samples that have `ratio` times the variance they should."""
    return count * (ratio - 1 - ratio.log())


class Energies(NamedTuple):
    """Of the noise on each place, [B, C, S, F]. Its mean is the variance times `freedom`."""

    total: Tensor
    freedom: Tensor
    counted: Tensor  # one on the places that are used, [C, S, F]

    def logarithms(self, least: Tensor) -> Tensor:
        """Unbiased for the logarithm of the variance, and zero on unused places."""
        count = self.freedom.clamp(min=0.5)
        return ((self.total + 0.01 * least * count).log() - count.digamma()) * self.counted

    def typical(self, logarithms: Tensor) -> Tensor:
        """The variance's geometric mean, which few places cannot move far, [B, 1, 1, 1]."""
        return (logarithms.sum(_FRAME, keepdim=True) / self.counted.sum()).exp()


class _Grouping(NamedTuple):
    """One way to group the places."""

    sums: Callable[[Tensor], Tensor]  # from [..., S, F], to what broadcasts with that
    is_wide: bool  # enough to show that it is quieter than the slot's mean


def _groupings(region: Region) -> list[_Grouping]:
    """By symbol, by resource block and by subcarrier."""
    blocks = region.blocks
    return [
        _Grouping(lambda values: values.sum(-1, keepdim=True), is_wide=True),
        _Grouping(lambda values: values.sum(-2, keepdim=True) @ blocks @ blocks.mT, is_wide=True),
        _Grouping(lambda values: values.sum(-2, keepdim=True), is_wide=False),
    ]


def own_error(users: ChannelBelief) -> Tensor:
    """The most that the expansion's own error adds to a place, [B]. It is no disturbance."""
    return OWN_ERROR * users.unresolved.clamp(min=FINEST)


def _believed(ratio: Tensor, count: Tensor, harmless: Tensor, toll: Tensor | float) -> Tensor:
    """The factor of a group whose `count` samples have `ratio` times their variance so far."""
    unexplained = ratio / ratio.clamp(min=1).minimum(harmless)
    return 1 + (ratio - 1) * torch.sigmoid(surprise(unexplained, count) - _TOLL * toll)


def level_and_factors(
    region: Region, seen: Energies, users: ChannelBelief, toll: Tensor | float
) -> tuple[Tensor, Tensor]:
    """The variance of the quiet places, [B]; and each place's over that."""
    least = users.least_noise.view(-1, 1, 1, 1)
    error = own_error(users).view(-1, 1, 1, 1)
    logarithms = seen.logarithms(least)
    usual = torch.maximum(seen.typical(logarithms), least)
    variance = usual
    harmless = 1 + error / variance
    count = seen.freedom.clamp(min=0.5)
    plausible = 2 * count + 8  # times its variance, for a place's energy
    for sums, is_wide in _groupings(region):
        # A few loud places must not make their group loud.
        typical = sums(logarithms - variance.log() * seen.counted) / sums(seen.counted).clamp(min=1)
        clipped = torch.minimum(seen.total / variance, typical.clamp(min=0).exp() * plausible)
        freedom = sums(seen.freedom)
        ratio = (sums(clipped) + _TINY) / (freedom + _TINY)
        factor = _believed(ratio.clamp(min=1 / _WIDEST_SPREAD), freedom, harmless, toll)
        variance = torch.maximum(variance * factor, least if is_wide else variance.minimum(usual))
    ratio = (seen.total / count / variance).clamp(min=1)
    variance = variance * _believed(ratio, count, harmless, toll)
    trust = seen.counted * (least / variance).square()
    quiet = (trust * variance).sum(_FRAME, keepdim=True) / trust.sum(_FRAME, keepdim=True)
    level = torch.maximum(usual_level(seen, trust), least)
    return level.flatten(), (variance / quiet).clamp(min=1)


def usual_level(seen: Energies, trust: Tensor | float = 1.0) -> Tensor:
    """[B, 1, 1, 1]."""
    total, freedom = ((trust * x).sum(_FRAME, keepdim=True) for x in (seen.total, seen.freedom))
    return total / freedom


def antenna_factors(variances: Tensor, counts: Tensor, toll: Tensor | float) -> Tensor:
    """Each antenna's noise over the median one's, [B, N], from estimates of so many samples."""
    variances = variances + variances.amax(1, keepdim=True) / _WIDEST_SPREAD + _TINY
    median = variances.sort(1).values[:, (variances.shape[1] - 1) // 2, None]
    spread = (variances / median).log()
    unusual = (spread.abs() - _USUAL_SPREAD).clamp(min=0).exp()
    return (spread * torch.sigmoid(surprise(unusual, counts / 2) - _TOLL * toll)).exp()
