"""Carrier offsets near the end of the range, which the pilots cannot tell from their aliases."""

import torch

from ....channel.observation import Observation
from ...base import Rival
from ..channel_belief import ChannelFit, FittedSamples
from ..grid_expansion import GridExpansion

_NEAR_THE_END = 0.85  # of the range. Doppler and noise seldom move an estimate by more.


def with_alias(current: Observation, expansion: GridExpansion, user: int) -> Rival | None:
    """The pilots' estimate if this user's offset lies beyond the range's other end."""
    ramps = current.belief.ramps
    ranges = expansion.offset_tables.ranges
    if not ranges.ends_at_alias:
        return None
    frames = (ramps.per_symbol[:, user].abs() > _NEAR_THE_END * ranges.per_symbol).nonzero()[:, 0]
    if not len(frames):
        return None
    part = current.select(frames)
    slopes = part.belief.ramps.per_symbol
    is_user = torch.arange(expansion.users, device=slopes.device) == user
    aliased = slopes - 2 * ranges.per_symbol * slopes.sign() * is_user
    belief = part.belief._replace(ramps=part.belief.ramps._replace(per_symbol=aliased))
    fit = ChannelFit(expansion, part, belief, FittedSamples.of_pilots(expansion, belief))
    fit.solve()
    return Rival(frames, fit.as_observation(part))
