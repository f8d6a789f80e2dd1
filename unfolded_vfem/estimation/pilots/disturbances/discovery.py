"""Finds an interferer that the model does not have yet: the sign of one, and its first channel."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....channel.grid import PRB
from ....kernels.channel.thresholds import OfDirections
from ...moments import energy, power
from ..channel_belief import ChannelBelief
from .region import LEAST_FREE, Region
from .spoiled import own_error

CLEAR_SCORE = 6.5  # deviations
_TINY = 1e-20
_STEP = 4  # subcarriers, over which a direction is taken as constant
_WINDOW = 1.5  # steps: the deviation of the window in which a direction is found
_BETWEEN_STEPS = 0.6  # the same for the interpolation back to subcarriers
_FIRST_SWEEPS = 4
_HARMLESS_EXCESS = 0.5  # of the noise, along one direction
_LEAST_EXCESS = 0.1  # of a new interferer, where the residual shows none
THRESHOLDS = OfDirections(CLEAR_SCORE, _HARMLESS_EXCESS, LEAST_FREE, _TINY)


class Scatter(NamedTuple):
    """Sums of e e' over M stretches of a band, for a residual e that should be white."""

    matrices: Tensor  # [B, C, M, N, N]
    squares: Tensor  # the sums of |e|^4, [B, C, M]
    counts: Tensor  # of the places, [C, M]

    @classmethod
    def of(cls, region: Region, columns: Tensor, width: int) -> "Scatter":
        """Over stretches of this `width`.

        A place's e e' is a sum over its `columns`, [B, C, N, X, T]. Unused places have zeros.
        """
        spare = -region.width % width

        def by_stretch(values: Tensor) -> Tensor:
            return pad(region.by_row(values), (0, spare)).unflatten(-1, (-1, width))

        rows = by_stretch(columns).movedim(-2, 2).flatten(4)
        return cls(
            matrices=rows @ rows.mH,
            squares=by_stretch(power(columns).sum((2, 3)).square()).sum((-3, -1)),
            counts=by_stretch(region.counted[:, 0]).sum((-3, -1)),
        )


def direction_scores(
    region: Region, columns: Tensor, users: ChannelBelief, free_share: Tensor
) -> Tensor:
    """By how many deviations the residuals of a block are more parallel than by chance, [B, C].

    A block sums |e' f|^2 - |e|^2 |f|^2 / N over its pairs of places. For white noise that has no
    mean, whatever each place's power. A direction that is only a little louder than the others,
    or than the `users`' expansion could make it, scores nothing. A fit that leaves only a
    `free_share` [B] of the samples makes neighbouring residuals alike, as if there were fewer.
    """
    matrices, squares, _ = Scatter.of(region, columns, PRB)
    size = matrices.shape[-1]
    squares = squares / free_share.view(-1, 1, 1)
    pairs = matrices.diagonal(0, -2, -1).real.sum(-1).square() - squares
    parallel = energy(matrices.flatten(-2)) - squares - pairs / size
    excess = _HARMLESS_EXCESS + size * own_error(users) / users.noise.level
    share = (excess / (size + excess)).view(-1, 1, 1)
    harmless = pairs.clamp(min=0) * (share * share * (size - 1) / size)
    deviation = squares * (2 * max(size - 1, 1) / (size + 1)) ** 0.5 / size
    scores = (parallel - harmless) / (deviation + _TINY)
    return (scores.clamp(min=0).square().sum(-1) + _TINY).sqrt()


def strongest_channel(region: Region, columns: Tensor) -> Tensor:
    """A smooth g [B, C, N, F] whose g g' is the most by which the residual exceeds unit noise.

    Each step takes the direction of the one before through its own covariance. That keeps
    neighbours in phase, and does not jump between interferers of equal power.
    """
    matrices, _, counts = Scatter.of(region, columns, _STEP)
    steps = torch.arange(counts.shape[1]).to(counts)
    window = _window(steps, steps, _WINDOW)
    weights = window / (counts @ window).clamp(min=1e-3).unsqueeze(-1)
    covariances = (weights.to(matrices.dtype) @ matrices.flatten(3)).view_as(matrices)
    loaded = covariances + 1e-3 * torch.eye(matrices.shape[-1]).to(matrices)  # for gaps in a band
    direction = torch.ones_like(matrices[:, :, 0, :, :1])
    directions = []
    for step in [0] * _FIRST_SWEEPS + list(range(len(steps))):
        direction = loaded[:, :, step] @ direction
        direction = direction / torch.linalg.vector_norm(direction, dim=-2, keepdim=True)
        directions.append(direction)
    along = torch.stack(directions[_FIRST_SWEEPS:], 2)
    found = loaded @ along
    gains = (along.mH @ found).real
    found = found * (torch.maximum(gains - 1, _LEAST_EXCESS * gains).sqrt() / gains)
    subcarriers = torch.arange(region.width).to(steps)
    between = _window(steps, (subcarriers - (_STEP - 1) / 2) / _STEP, _BETWEEN_STEPS)
    return found[..., 0].mT @ (between / between.sum(0) * _mean_delay(region, subcarriers))


def _window(sources: Tensor, targets: Tensor, deviation: float) -> Tensor:
    return (-((sources.unsqueeze(1) - targets) / deviation).square() / 2).exp()


def _mean_delay(region: Region, subcarriers: Tensor) -> Tensor:
    """Its phases. With neighbours in phase, half of the paths would come before the prior's."""
    expansion = region.expansion
    slope = (expansion.offset_tables.lag * expansion.covariance.mean(0).T).sum().angle()
    return torch.polar(torch.ones_like(subcarriers), slope * subcarriers)
