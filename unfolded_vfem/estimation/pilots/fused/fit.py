"""A fit whose observation a kernel writes."""

from dataclasses import dataclass

from torch import Tensor

from ....channel.observation import Observation
from ....channel.records import ChannelUncertainty
from ....kernels.channel import op, records
from ....kernels.library import runs_untaped
from ..channel_belief import ChannelFit
from ..expansion import Expansion
from ..gaussian_belief import LARGEST_SYSTEM, axes_of, contiguous
from ..grid_expansion import GridExpansion
from ..noise_models import NoiseModel
from .tables import tables_of


def can_fuse(expansion: Expansion, noise: NoiseModel, seen: Observation, *more: object) -> bool:
    """Whether the kernels apply to an observation, and to any tensors among `more`."""
    if not isinstance(expansion, GridExpansion) or noise.rule is None:
        return False
    if expansion.users * expansion.rank > LARGEST_SYSTEM or seen.noise_correlation is not None:
        return False
    frames, antennas, times = seen.received.shape
    assert seen.pilots is not None
    pilots = seen.pilots.received
    fits = times == expansion.grid.data_symbols and pilots.dtype == seen.received.dtype
    if not (fits and pilots.shape == (frames, antennas, expansion.pilot_count)):
        return False
    if seen.noise_var is not None and seen.noise_var.numel() != frames:
        return False
    tensors = [x for x in (seen.received, pilots, seen.noise_var, *more) if isinstance(x, Tensor)]
    return runs_untaped("auto", *tensors)


def frame_cost(expansion: GridExpansion, antennas: int) -> int:
    """Roughly, the multiplications of any of the kernels."""
    return 30 * antennas * expansion.pilots.numel()


@dataclass
class FusedFit(ChannelFit):
    expansion: GridExpansion

    def as_observation(self, given: Observation) -> Observation:
        belief = self.belief
        received = self.observation.received
        frames, antennas, times = received.shape
        if belief.ramps is not None or len(belief.unit) != frames:  # as after `select`
            return super().as_observation(given)
        posterior = belief.posterior
        read = belief.unit, belief.noise.level, belief.centre.covariance, belief.resolution.dropped
        believed = records.Believed._make(
            map(contiguous, (*read, posterior.mean, posterior.blocks))
        )
        found = records.OnData(
            response=received.new_empty(frames, antennas, self.expansion.users, times),
            variance=belief.unit.new_empty(frames, 1, times),
            noise_var=belief.unit.new_empty(self.observation.known_noise().shape),
        )
        cost = frame_cost(self.expansion, antennas)
        axes = axes_of(self.fitted.evidence, self.expansion.users, self.expansion.kinds)
        tables = tables_of(self.expansion)
        op.write_estimates(tables, axes, believed, found, frames=frames, cost=cost)
        return self.observation.replace(
            response=found.response,
            noise_var=found.noise_var,
            uncertainty=ChannelUncertainty(found.variance),
            offsets=self.expansion.no_offsets(belief.unit),
            belief=belief,
        )
