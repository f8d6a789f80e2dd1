"""The fit to the pilots, and the look for whether any slot needs more than that."""

from typing import cast

import torch
from scipy import special
from torch import Tensor

from ....channel.observation import Observation
from ....channel.records import Pilots, only_frames
from ....kernels.channel import op, records
from ..channel_belief import ChannelFit, FittedSamples, pilot_evidence
from ..gaussian_belief import Evidence, Posterior, Prior, axes_of, contiguous
from ..grid_expansion import GridExpansion
from ..noise_models import PILOT_TURNS
from ..noise_weights import Noise
from ..offsets.ramps import Ramps
from ..start import LEAST_POWER, PilotStart
from .fit import FusedFit, frame_cost
from .tables import tables_of
from .thresholds import thresholds


class FusedStart(PilotStart):
    """For powers that are estimated, and where `can_fuse` holds."""

    expansion: GridExpansion

    def _open(self, given: Observation, pilots: Pilots) -> None:
        expansion = self.expansion
        data = given.received.contiguous()
        frames, antennas, _ = data.shape
        real = self.resolution.dropped
        kinds, *matrices = expansion.pilot_grams.shape
        self.shape = self.shape.contiguous()
        self.unit = real.new_empty(frames)
        self.samples = data.new_empty(frames, expansion.bands, antennas, expansion.pilots.shape[2])
        self.first_powers = real.new_empty(frames, expansion.users)
        self.first_prior = Prior.empty(self.shape)
        self.evidence = Evidence(
            gram=data.new_empty(frames, kinds, 1, *matrices),
            matched=data.new_empty(*self.samples.shape[:3], expansion.users * expansion.rank),
            energy=real.new_empty(frames),
        )
        heard = records.Heard(
            data=data,
            pilots=contiguous(pilots.received),
            **_stated_noise(given, self.unit),
            shape=self.shape,
            least_power=LEAST_POWER,
        )
        found = records.Opening(
            self.unit, self.samples, self.first_powers, self.first_prior, self.evidence
        )
        op.open_frames(
            tables_of(expansion), self._axes(self.evidence), heard, found, **self._work()
        )
        self.observation = self.noise_model.first_guess(given, self.unit)
        self.first_noise = Noise.white(self.observation, expansion, self.unit)

    def _axes(self, evidence: Evidence) -> records.Systems:
        return axes_of(evidence, self.expansion.users, self.expansion.kinds)

    def _work(self) -> dict[str, int]:
        frames, _, antennas, _ = self.samples.shape
        return {"frames": frames, "cost": frame_cost(self.expansion, antennas)}

    def _pilot_samples(self) -> int:
        return self.samples.shape[2] * self.expansion.pilot_count

    def select(self, frames: Tensor) -> "FusedStart":
        part = cast(FusedStart, super().select(frames))
        part.evidence = only_frames(self.evidence, frames)
        return part

    def run(self, ramps: Ramps | None = None) -> FusedFit:
        evidence = self.evidence
        if ramps is not None:
            evidence = pilot_evidence(self.expansion, self.samples, self.first_noise, ramps)
            evidence = Evidence._make(map(contiguous, evidence))
        assert self.noise_model.rule is not None
        given = records.Turns(
            count=PILOT_TURNS,
            adapts=int(self.adapt),
            rule=self.noise_model.rule,
            least_power=LEAST_POWER,
            counted=self._pilot_samples(),
            shape=self.shape,
            powers=self.first_powers,
            prior=self.first_prior,
            weight=self.prior_weight,
            level=self.first_noise.level,
            floor=records.Floor._make(map(contiguous, self.resolution)),
        )
        prior = Prior.empty(self.shape)
        posterior = Posterior.empty(evidence, prior)
        found = records.Turned(Prior.empty(self.shape), *self.unit.new_empty(2, len(self.unit)))
        solved = records.Solved(evidence, prior, posterior)
        op.take_turns(self._axes(evidence), solved, given, found, **self._work())
        belief = self._belief(found.centre, prior, posterior, found.level, found.least_level, ramps)
        counted = torch.full_like(self.unit, self._pilot_samples())
        fitted = FittedSamples(evidence, self.first_noise.weights, counted)
        return FusedFit(self.expansion, self.observation, belief, fitted)

    def is_plain(self, fit: ChannelFit, given: Observation) -> bool:
        """Whether no slot of its `fit` without ramps shows any sign that `FirstEstimate` seeks."""
        belief = fit.belief
        screened = records.Screened(
            **_stated_noise(given, self.unit),
            shares_pilots=int(self.expansion.shares_pilots),
            unit=self.unit,
            samples=self.samples,
            level=belief.noise.level,
            least_level=belief.least_noise,
            stated_level=belief.stated_level,
            counted=self._pilot_samples(),
            digamma=float(special.digamma(self.samples.shape[2])),
            floor=records.Floor._make(map(contiguous, self.resolution)),
            first_powers=self.first_powers,
            first_prior=self.first_prior,
            centre=belief.centre.covariance,
        )
        solved = records.Solved(self.evidence, belief.prior, belief.posterior)
        shows_more = self.unit.new_zeros((), dtype=torch.bool)
        arguments = self._axes(self.evidence), solved, screened, thresholds(), shows_more
        op.screen(tables_of(self.expansion), *arguments, **self._work())
        return not shows_more


def _stated_noise(given: Observation, stand_in: Tensor) -> dict[str, object]:
    if given.noise_var is None:
        return {"has_noise": 0, "noise_var": stand_in}
    return {"has_noise": 1, "noise_var": given.noise_var.contiguous()}
