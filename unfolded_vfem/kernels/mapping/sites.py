"""EP's two ways to move a Gaussian site towards the tilted moments, in plain torch.

Both take the `target` (mean, variance), the `cavity` (shift, precision) and the `site` (mean,
variance), and return the site's new (mean, variance). `damping` is the share of the old that stays.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..limits import variance_floor

WIDEST_SITE = 20.0  # stands in for the negative variances that exact moment matching can ask for
LEAST_TARGET_VARIANCE = 1e-12


def damp_moments(
    target: Sequence[Tensor], cavity: Sequence[Tensor], site: Sequence[Tensor], damping: Tensor
) -> tuple[Tensor, Tensor]:
    """Blend the moments of the belief, which is the site times the cavity, with the target's."""
    target_mean, target_variance = target
    shift, precision = cavity
    mean, variance = site
    moved = 1 - damping
    held = damping / (1 + variance * precision)
    mean = (moved * target_mean).addcmul(held, mean.addcmul(variance, shift))
    marginal = (moved * target_variance).addcmul(held, variance)
    room = held.addcmul(moved, 1 - target_variance * precision)  # 1 - marginal * precision
    room = torch.maximum(room, marginal / WIDEST_SITE).clamp(min=variance_floor(room.dtype))
    variance = marginal / room
    return mean.addcmul(variance, precision * mean - shift), variance


def damp_sites(
    target: Sequence[Tensor], cavity: Sequence[Tensor], site: Sequence[Tensor], damping: Tensor
) -> tuple[Tensor, Tensor]:
    """Blend the site's natural parameters with those of target / cavity, if that is a Gaussian.

    Both sides are multiplied by the two variances, so that no tiny variance is inverted.
    """
    target_mean, target_variance = target
    shift, precision = cavity
    mean, variance = site
    target_variance = target_variance.clamp(min=LEAST_TARGET_VARIANCE)
    room = 1 - target_variance * precision
    old_share = damping * target_variance
    new_share = ((1 - damping) * variance).where(room > 0, 0)
    total = old_share + new_share * room
    new_mean = (old_share * mean + new_share * (target_mean - target_variance * shift)) / total
    return new_mean, (variance * target_variance / total).where(room > 0, variance)


DAMPINGS = {"moments": damp_moments, "sites": damp_sites}
