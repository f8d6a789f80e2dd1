"""The first belief about a channel, from the pilots alone."""

import copy

import torch
from torch import Tensor

from ...channel.observation import Observation
from ...channel.records import Pilots, only_frames
from ..moments import power
from .channel_belief import ChannelBelief, ChannelFit, FittedSamples, Resolution, pilot_evidence
from .expansion import Expansion
from .gaussian_belief import Posterior, Prior, trace
from .noise_models import PILOT_TURNS, NoiseModel
from .noise_weights import Noise
from .offsets.ramps import Ramps

LEAST_POWER = 1e-8  # of a silent user, in a frame's own units
_BY_FRAME = (
    "unit",
    "shape",
    "resolution",
    "prior_weight",
    "samples",
    "first_noise",
    "first_powers",
    "first_prior",
)


def _unit_of(given: Observation, pilots: Pilots) -> Tensor:
    """The root mean square of the pilots' samples, [B]."""
    samples = pilots.received.detach()
    energy = power(samples.to(torch.promote_types(samples.dtype, torch.float64))).mean((1, 2))
    if given.noise_var is not None:
        energy = torch.maximum(energy, given.sample_noise().detach().mean((1, 2)) / 100)
    return energy.where(energy > 0, 1).sqrt().to(given.amplitudes.dtype)


class PilotStart:
    """Finds each user's power, its prior and the noise, by turns with solves on the pilots.

    Args:
        shape: the covariance of a user's coefficients at unit power, [1 or K, R, R], or that
            for each frame.
        known_power: each user's E |h|^2, if it is not to be estimated.
    """

    def __init__(
        self,
        given: Observation,
        pilots: Pilots,
        expansion: Expansion,
        noise_model: NoiseModel,
        *,
        shape: Tensor,
        resolution: Resolution,
        known_power: float | None,
        adapt: bool,
        prior_weight: Tensor | float,
    ) -> None:
        self.expansion = expansion
        self.noise_model = noise_model
        self.shape = shape.expand(given.received.shape[0], expansion.users, -1, -1)
        self.known_power = known_power
        self.adapt = adapt
        self.resolution = resolution
        self._open(given, pilots)
        self.prior_weight = torch.zeros_like(self.unit) + prior_weight

    def _open(self, given: Observation, pilots: Pilots) -> None:
        self.unit = _unit_of(given, pilots)
        samples = self.expansion.spread_out(given.received, pilots.received)
        self.samples = samples * self.unit.reciprocal().view(-1, 1, 1, 1)
        self.observation = self.noise_model.first_guess(given, self.unit)
        self.first_noise = Noise.of(self.observation, self.expansion, self.unit)
        self.first_powers = self._first_powers()
        self.first_prior = self._prior(self.first_powers)

    def run(self, ramps: Ramps | None = None) -> ChannelFit:
        fit = self._first_solve(ramps)
        for turn in range(PILOT_TURNS):
            self.noise_model.fit_to_pilots(fit, turn)
            if turn == 0 and self.known_power is None:
                self._correct_powers(fit)
            elif self.adapt:
                fit.adapt_prior()
            self._floor_noise(fit)
            fit.solve()
        fit.belief = fit.belief._replace(pilot_level=fit.belief.noise.level)
        return fit

    def expect_less_noise(self, level: Tensor) -> None:
        """Lower the first guess to this, [B]. A user far below the guess would pass for silent."""
        least = torch.minimum(self.first_noise.level, level)
        self.first_noise = self.first_noise._replace(level=least)

    def select(self, frames: Tensor) -> "PilotStart":
        """For some of the frames."""
        part = copy.copy(self)
        for name in _BY_FRAME:
            setattr(part, name, only_frames(getattr(self, name), frames))
        part.observation = self.observation.select(frames)
        return part

    def _first_powers(self) -> Tensor:
        """[B, K], from the energy on each user's pilots."""
        expansion = self.expansion
        if self.known_power is not None:
            scaled = self.known_power / self.unit / self.unit
            return scaled.unsqueeze(-1).expand(-1, expansion.users)
        heard = power(expansion.of_pilots(self.samples)).mean(2, keepdim=True)
        return (heard * expansion.pilot_shares).sum((1, 3)).clamp(min=LEAST_POWER)

    def _prior(self, powers: Tensor) -> Prior:
        return Prior.of(powers[..., None, None] * self.shape)

    def _least_noise(self, powers: Tensor) -> Tensor:
        unexplained = self.resolution.floor(powers)
        return self.noise_model.least_level(unexplained.detach(), self.first_noise.level)

    def _first_solve(self, ramps: Ramps | None) -> ChannelFit:
        prior = self.first_prior
        least = self._least_noise(self.first_powers)
        level = self.noise_model.floored(self.first_noise.level, least)
        evidence = pilot_evidence(self.expansion, self.samples, self.first_noise, ramps)
        posterior = Posterior.of(evidence, prior, level, self.expansion.kinds)
        belief = self._belief(prior, prior, posterior, level, least, ramps)
        fitted = FittedSamples.of_pilots(self.expansion, belief, evidence)
        return ChannelFit(self.expansion, self.observation, belief, fitted)

    def _belief(
        self,
        centre: Prior,
        prior: Prior,
        posterior: Posterior,
        level: Tensor,
        least: Tensor,
        ramps: Ramps | None,
    ) -> ChannelBelief:
        return ChannelBelief(
            basis=self.expansion.eigen.fingerprint,
            unit=self.unit,
            samples=self.samples,
            centre=centre,
            weight=self.prior_weight,
            stated_level=self.first_noise.level * (not self.noise_model.is_unknown),
            least_noise=least,
            noise=self.first_noise._replace(level=level),
            prior=prior,
            posterior=posterior,
            resolution=self.resolution,
            pilot_level=level,
            ramps=ramps,
        )

    def _correct_powers(self, fit: ChannelFit) -> None:
        """Scale each by the energy of the user's estimate, over what its prior expected."""
        posterior = fit.belief.posterior
        expected = posterior.draws * fit.belief.powers - trace(posterior.spread)
        ratio = (trace(posterior.scatter) / expected.clamp(min=1e-12)).clamp(max=1e4)
        powers = (self.first_powers * ratio).clamp(min=LEAST_POWER)
        prior = self._prior(powers)
        least = self._least_noise(powers)
        fit.belief = fit.belief._replace(centre=prior, prior=prior, least_noise=least)

    def _floor_noise(self, fit: ChannelFit) -> None:
        fit.set_noise_level(
            self.noise_model.floored(fit.belief.noise.level, fit.belief.least_noise)
        )
