"""Hands a batch's disturbed slots to the larger model, and collects them again."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ....channel.observation import Observation
from ..channel_belief import ChannelBelief
from ..grid_expansion import GridExpansion
from ..groups import Group, all_frames
from ..noise_weights import stated_level
from ..options import Choices, Factors
from ..residual import SlotSymbols
from .fit import DisturbedBelief, DisturbedFit
from .interferers import unit_prior
from .region import Region
from .result import as_observation
from .turns import on_data, on_pilots

_NEARLY_NOTHING = 0.1


def _fit(
    region: Region, current: Observation, sent: SlotSymbols, choices: Choices, factors: Factors
) -> DisturbedFit:
    belief = current.belief
    if isinstance(belief, ChannelBelief):
        belief = DisturbedBelief.undisturbed(region, belief)
    bare = current.replace(belief=None, uncertainty=None, noise_shape=None, disturbances=None)
    return DisturbedFit(
        region,
        unit_prior(region.expansion),
        all_frames(current),
        bare,
        belief,
        sent,
        choices,
        factors,
    )


def _groups(fits: Iterable[DisturbedFit]) -> list[Group]:
    return [
        Group(fit.frames, as_observation(fit.region.expansion, fit.observation, fit.belief))
        for fit in fits
    ]


def start_disturbed(
    expansion: GridExpansion, plain: Observation, choices: Choices, factors: Factors
) -> list[Group]:
    """From the `plain` start of the same frames."""
    fit = _fit(
        Region.of_pilots(expansion), plain, SlotSymbols.of_pilots(expansion), choices, factors
    )
    return _groups(on_pilots(fit))


@torch.no_grad()
def is_only_spoiled(expansion: GridExpansion, plain: Observation, choices: Choices) -> Tensor:
    """Whether spoiled places explain nearly all that the `plain` start took for noise, [B]."""
    choices = choices._replace(extras=choices.extras._replace(interferers=0))
    sent = SlotSymbols.of_pilots(expansion)
    (fit,) = on_pilots(_fit(Region.of_pilots(expansion), plain, sent, choices, Factors()))
    return fit.belief.users.noise.level < _NEARLY_NOTHING * plain.belief.noise.level


def update_disturbed(
    expansion: GridExpansion,
    current: Observation,
    sent: SlotSymbols,
    choices: Choices,
    factors: Factors,
) -> list[Group]:
    """From a belief of either model."""
    fit = _fit(Region.of_slot(expansion), current, sent, choices, factors)
    users = fit.belief.users
    level = stated_level(current, users.unit)  # the layer may have damped it since the last pass
    fit.set_users(users._replace(noise=users.noise._replace(level=level)))
    return _groups(on_data(fit))
