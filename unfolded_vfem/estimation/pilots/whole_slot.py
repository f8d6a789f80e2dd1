"""A channel's estimate on every element of a grid, for programs that detect on their own."""

from typing import NamedTuple

from torch import Tensor

from ...channel.observation import Observation
from ...kernels.precision import full_precision
from .channel_em import PilotLMMSE
from .grid_expansion import GridExpansion


class SlotEstimate(NamedTuple):
    """Each [B, N, K, S, F]."""

    mean: Tensor
    variance: Tensor  # of its error


def whole_slot(step: PilotLMMSE, given: Observation) -> SlotEstimate:
    """What the step finds from the pilots, with white noise on the antennas."""
    belief = step.start(given).belief
    expansion = step._expansions_for(given).of(belief)
    assert isinstance(expansion, GridExpansion)
    unit = belief.unit.view(-1, 1, 1, 1, 1)
    dropped = belief.resolution.dropped.unsqueeze(1) * belief.powers
    with full_precision(unit.device):
        mean = expansion.whole_channel(belief.posterior.mean, belief.ramps)
        by_kind = expansion.power(belief.posterior.blocks)
        variance = expansion.on_grid(expansion.kinds.by_band(by_kind))
    variance = (variance + dropped[:, None, :, None, None]) * unit * unit
    return SlotEstimate(mean * unit, variance.expand(mean.shape))
