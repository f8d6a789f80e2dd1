"""Carrier offsets near the end of the range, which the pilots cannot tell from their aliases."""

import torch
from torch import Tensor

from ....channel.observation import Observation
from ....channel.records import only_frames
from ..channel_belief import ChannelBelief, ChannelFit, FittedSamples
from ..grid_expansion import GridExpansion

_NEAR_THE_END = 0.85  # of the range. Doppler and noise seldom move an estimate by more.


def aliased(
    current: Observation, belief: ChannelBelief, expansion: GridExpansion, user: int
) -> tuple[Tensor, ChannelFit] | None:
    """The frames in doubt, and their fit if this user's offset lies beyond the other end."""
    ramps = belief.ramps
    assert ramps is not None
    ranges = expansion.offset_tables.ranges
    if not ranges.ends_at_alias:
        return None
    frames = (ramps.per_symbol[:, user].abs() > _NEAR_THE_END * ranges.per_symbol).nonzero()[:, 0]
    if not len(frames):
        return None
    slopes = ramps.per_symbol[frames]
    is_user = torch.arange(expansion.users, device=slopes.device) == user
    other_end = slopes - 2 * ranges.per_symbol * slopes.sign() * is_user
    ramps = only_frames(ramps, frames)._replace(per_symbol=other_end)
    belief = only_frames(belief, frames)._replace(ramps=ramps)
    fitted = FittedSamples.of_pilots(expansion, belief)
    fit = ChannelFit(expansion, current.select(frames), belief, fitted)
    fit.solve()
    return frames, fit
