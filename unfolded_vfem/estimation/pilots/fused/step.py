"""The fit to the decoder's symbols, and the look at what it leaves."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....channel.observation import Observation
from ....kernels.channel import op, records
from ..channel_belief import ChannelBelief, ChannelFit, FittedSamples
from ..expansion import Expansion
from ..gaussian_belief import Evidence, Posterior, Prior, axes_of, contiguous
from ..grid_expansion import GridExpansion
from ..noise_models import NoiseModel
from ..offsets.tracking import SUSPECT_MISFIT
from .fit import FusedFit, can_fuse, frame_cost
from .tables import tables_of
from .thresholds import thresholds


class Refit(NamedTuple):
    fit: FusedFit  # with the level of noise that it was solved for
    level: Tensor  # that the noise model's `after_solving` sets
    may_have_offsets: bool  # in any slot


class FusedStep(NamedTuple):
    """For the `current` estimates, and symbols [B, K, T] of these moments."""

    expansion: GridExpansion
    current: Observation
    mean: Tensor
    variance: Tensor

    @classmethod
    def of(
        cls, expansion: Expansion, noise: NoiseModel, current: Observation, *moments: Tensor
    ) -> "FusedStep | None":
        """None where the kernels do not apply."""
        belief: ChannelBelief = current.belief
        if belief.ramps is not None or not belief.noise.is_white or current.uncertainty is None:
            return None
        inputs = *moments, belief.samples, belief.posterior.scatter, belief.weight
        if not can_fuse(expansion, noise, current, *inputs):
            return None
        assert isinstance(expansion, GridExpansion)
        # A caller may have made any of these, and a kernel checks no index.
        frames, antennas, times = current.received.shape
        mean, variance = moments
        fits = (
            mean.shape == variance.shape == (frames, expansion.users, times)
            and current.uncertainty.variance.shape == (frames, 1, times)
            and belief.samples.shape
            == (frames, expansion.bands, antennas, expansion.pilots.shape[2])
        )
        if not fits or variance.is_complex():
            return None
        return cls(expansion, current, mean.to(current.received), variance.to(belief.unit))

    def _symbols(self) -> records.Symbols:
        return records.Symbols(contiguous(self.mean), contiguous(self.variance))

    def _work(self) -> dict[str, int]:
        frames, antennas, _ = self.current.received.shape
        return {"frames": frames, "cost": frame_cost(self.expansion, antennas)}

    def refit(self, rule: records.NoiseRule, *, adapt: bool) -> Refit:
        belief: ChannelBelief = self.current.belief
        frames, bands, antennas, size = belief.posterior.mean.shape
        given = records.Refit(
            adapts=int(adapt),
            rule=rule,
            suspect_misfit=SUSPECT_MISFIT,
            samples=contiguous(belief.samples),
            symbols=self._symbols(),
            unit=contiguous(belief.unit),
            noise_var=contiguous(self.current.known_noise()),
            least_level=contiguous(belief.least_noise),
            pilot_level=contiguous(belief.pilot_level),
            centre=contiguous(belief.centre.covariance),
            weight=contiguous(belief.weight),
            prior=Prior._make(map(contiguous, belief.prior)),
            scatter=contiguous(belief.posterior.scatter),
            spread=contiguous(belief.posterior.spread),
        )
        evidence = Evidence(
            gram=belief.samples.new_empty(frames, bands, 1, 1, size, size),
            matched=belief.samples.new_empty(frames, bands, antennas, size),
            energy=belief.unit.new_empty(frames),
        )
        prior = Prior.empty(belief.prior.covariance)
        posterior = Posterior.empty(evidence, prior)
        is_suspect = belief.unit.new_empty(frames, dtype=torch.bool)
        found = records.Refitted(
            belief.unit.new_empty(frames), belief.unit.new_empty(frames), is_suspect
        )
        axes = axes_of(evidence, self.expansion.users, self.expansion.kinds)
        solved = records.Solved(evidence, prior, posterior)
        op.refit(tables_of(self.expansion), axes, given, solved, found, **self._work())
        noise = belief.noise._replace(level=found.solved_level)
        belief = belief._replace(noise=noise, prior=prior, posterior=posterior)
        used = self.expansion.grid.data_symbols + self.expansion.pilot_count
        counted = torch.full_like(belief.unit, antennas * used)
        fitted = FittedSamples(evidence, noise.weights, counted)
        fit = FusedFit(self.expansion, self.current, belief, fitted)
        return Refit(fit, found.level, may_have_offsets=bool(is_suspect.any()))

    def is_disturbed(self, fit: ChannelFit, seen: Observation) -> Tensor:
        """`signs.on_data`, for the observation of its `fit`."""
        belief = fit.belief
        assert self.current.uncertainty is not None
        leftovers = records.Leftovers(
            received=contiguous(seen.received),
            response=contiguous(seen.response),
            symbols=self._symbols(),
            earlier_variance=contiguous(self.current.uncertainty.variance),
            unit=contiguous(belief.unit),
            pilot_level=contiguous(belief.pilot_level),
            floor=records.Floor._make(map(contiguous, belief.resolution)),
            centre=contiguous(belief.centre.covariance),
        )
        found = torch.empty_like(belief.unit, dtype=torch.bool)
        tables = tables_of(self.expansion)
        axes = axes_of(fit.fitted.evidence, self.expansion.users, self.expansion.kinds)
        op.find_loud_data(tables, axes, leftovers, thresholds(), found, **self._work())
        return found
