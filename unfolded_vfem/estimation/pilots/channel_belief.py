"""What the channel step keeps between passes, and the moves that change it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...channel.observation import Observation
from ...channel.records import ChannelUncertainty, only_frames, with_frames
from .expansion import Expansion
from .gaussian_belief import Evidence, Posterior, Prior, inner, trace
from .noise_weights import Noise
from .offsets.ramps import Ramps
from .prior import Narrowing
from .residual import Residual, SlotSymbols

FOREIGN_BELIEF = (
    "ChannelEM goes on from the belief of an earlier layer, so the first M step must be a "
    "ChannelEM or a PilotLMMSE with the same prior"
)


class Resolution(NamedTuple):
    """What a slot's estimate cannot explain, and so counts as noise. Both are [B]."""

    dropped: Tensor  # the share of each user's power that its coefficients leave out
    rounding: Tensor  # a variance

    @classmethod
    def usual(cls, expansion: Expansion, like: Tensor) -> "Resolution":
        """For the frames of a real tensor `like`, [B]."""
        rounding = 100 * torch.finfo(like.dtype).eps
        return cls(
            torch.full_like(like, expansion.eigen.usually_dropped), torch.full_like(like, rounding)
        )

    @classmethod
    def fine(cls, expansion: Expansion, like: Tensor) -> "Resolution":
        """For a fine expansion. The usual margin for rounding would be more than it drops."""
        return cls(
            torch.full_like(like, expansion.eigen.dropped), cls.usual(expansion, like).rounding / 10
        )

    def floor(self, powers: Tensor) -> Tensor:
        """For users of these `powers`, [B, K]."""
        return self.dropped * powers.sum(1) + self.rounding


class ChannelBelief(NamedTuple):
    """What `ChannelEM` keeps in an observation's `belief`. It is scaled by 1 / `unit`."""

    basis: bytes  # the fingerprint of the expansion whose coefficients these are
    unit: Tensor  # [B]
    samples: Tensor  # [B, C, N, T]
    centre: Prior  # which `prior` adapts from
    weight: Tensor  # of `centre`, in draws, [B]
    stated_level: Tensor  # of the caller's noise, or zero if it does not count, [B]
    least_noise: Tensor  # [B]
    noise: Noise
    prior: Prior
    posterior: Posterior
    resolution: Resolution
    pilot_level: Tensor  # the level of the noise that the pilots alone showed, [B]
    ramps: Ramps | None  # None if no slot has an offset
    narrowing: Narrowing | None = None  # of the prior

    @property
    def powers(self) -> Tensor:
        """Each user's, [B, K]."""
        return trace(self.centre.covariance)

    @property
    def dropped_power(self) -> Tensor:
        """What the coefficients leave out of all users' channels, [B]."""
        return self.resolution.dropped * self.powers.sum(1)

    @property
    def unresolved(self) -> Tensor:
        return self.resolution.floor(self.powers)


def pilot_evidence(
    expansion: Expansion, samples: Tensor, noise: Noise, ramps: Ramps | None
) -> Evidence:
    design = expansion.shifted_design(ramps)
    weights = expansion.of_pilots(noise.weights * expansion.is_pilot)
    samples = noise.turned(expansion.of_pilots(samples))
    if noise.steady_weights is None or (ramps is not None and expansion.shares_pilots):
        gram = (design.mH.unsqueeze(2) * weights[:, :, :, None, None]) @ design.unsqueeze(2)
    else:  # a ramp changes no user's own block
        by_group = noise.steady_weights[:, None, :, None, None, None]
        gram = expansion.pilot_grams.unsqueeze(1) * by_group
    weighted = samples * weights
    conjugate = torch.einsum("bcnp,bcupr->bcnur", weighted.conj(), design)  # spares the larger one
    return Evidence(gram, conjugate.conj().resolve_conj().flatten(3), inner(samples, weighted))


class FittedSamples(NamedTuple):
    """What a solve fits."""

    evidence: Evidence
    weights: Tensor  # [B, C, G, T]
    counted: Tensor  # [B]

    @classmethod
    def of_pilots(
        cls, expansion: Expansion, belief: ChannelBelief, evidence: Evidence | None = None
    ) -> "FittedSamples":
        """The pilots alone, whose `evidence` may be at hand."""
        evidence = evidence or pilot_evidence(expansion, belief.samples, belief.noise, belief.ramps)
        count = belief.samples.shape[2] * expansion.is_pilot.sum()
        return cls(evidence, belief.noise.weights, count.expand_as(belief.unit))

    @classmethod
    def of_symbols(
        cls,
        expansion: Expansion,
        belief: ChannelBelief,
        sent: SlotSymbols,
        data_weight: Tensor | None,
    ) -> "FittedSamples":
        """All samples, with the data counting `data_weight` times as much as the pilots."""
        weights = belief.noise.weights
        if data_weight is not None:
            weights = weights * (data_weight + (1 - data_weight) * expansion.is_pilot)
        samples = belief.noise.turned(belief.samples)
        weighted = samples * weights
        mean = expansion.shifted(sent.mean, belief.ramps)
        gram = expansion.gram(mean, sent.variance, weights).unsqueeze(3)
        evidence = Evidence(gram, expansion.project(mean, weighted), inner(samples, weighted))
        return cls(evidence, weights, samples.shape[2] * weights.sum((1, 2, 3)))


@dataclass
class ChannelEstimate:
    """A belief while one call of the M step works on it. Each method is one move."""

    expansion: Expansion
    observation: Observation  # has the shape of the noise so far, and `belief` has its level
    belief: ChannelBelief

    def adapt_prior(self) -> None:
        """P_k = (sum E[g_k g_k'] + weight centre_k) / (draws + weight)."""
        belief = self.belief
        posterior = belief.posterior
        weight = belief.weight.view(-1, 1, 1, 1)
        total = posterior.scatter + posterior.spread + weight * belief.centre.covariance
        prior = Prior.of(total * (posterior.draws + weight).reciprocal())
        self.belief = belief._replace(prior=prior)

    def residual(self, symbols: SlotSymbols) -> Residual:
        belief = self.belief
        symbols = symbols._replace(mean=self.expansion.shifted(symbols.mean, belief.ramps))
        return Residual.of(self.expansion, belief.samples, belief.posterior, belief.noise, symbols)

    def set_noise_level(self, level: Tensor) -> None:
        self.belief = self.belief._replace(noise=self.belief.noise._replace(level=level))

    def set_noise(self, observation: Observation) -> None:
        """Take the level and the shape of the noise from this observation."""
        self.observation = observation
        noise = Noise.of(observation, self.expansion, self.belief.unit)
        self.belief = self.belief._replace(noise=noise)

    def as_observation(self, given: Observation) -> Observation:
        """With the belief's channel, its uncertainty, and its level of noise."""
        belief = self.belief
        unit = belief.unit.view(-1, 1, 1)
        square = unit * unit
        coefficients = belief.noise.turned_back(belief.posterior.mean) * unit[..., None]
        noise = self.observation.sample_noise()
        factor = belief.noise.level.view(-1, 1, 1) * square / noise.mean((1, 2), keepdim=True)
        pilots = self.observation.pilots
        if pilots is not None and pilots.noise_var is not None:
            pilots = pilots._replace(noise_var=pilots.noise_var * factor)
        return self.observation.replace(
            pilots=pilots,
            noise_var=(noise * factor).view(self.observation.known_noise().shape),
            uncertainty=ChannelUncertainty(self._error_variance() * square, belief.noise.axes),
            belief=belief,
            **self.expansion.with_channel(given, coefficients, belief.ramps),
        )

    def _error_variance(self) -> Tensor:
        """Of all users' channels on the data's places, with what the expansion leaves out."""
        expansion = self.expansion
        belief = self.belief
        variance = expansion.kinds.by_band(expansion.power(belief.posterior.blocks.sum(3)))
        if belief.ramps is not None:
            of_phases = (belief.ramps.wander_variance * belief.powers.unsqueeze(-1)).sum(1)
            width = variance.shape[-1] // of_phases.shape[-1]
            variance = variance + of_phases.repeat_interleave(width, -1)[:, None, None]
        return expansion.of_data(variance) + belief.dropped_power.view(-1, 1, 1)


@dataclass
class ChannelFit(ChannelEstimate):
    """An estimate together with the samples that it is fitted to."""

    fitted: FittedSamples

    def select(self, frames: Tensor) -> "ChannelFit":
        """For some of the frames. Its observation keeps them all."""
        belief, fitted = only_frames((self.belief, self.fitted), frames)
        return replace(self, belief=belief, fitted=fitted)

    def take_solution(self, part: "ChannelFit", frames: Tensor) -> None:
        """For these frames, the ramps and the last solve of the fit that `select` gave."""
        evidence = with_frames(self.fitted.evidence, part.fitted.evidence, frames)
        self.fitted = self.fitted._replace(evidence=evidence)
        self.set_ramps(with_frames(self.belief.ramps, part.belief.ramps, frames))
        posterior = with_frames(self.belief.posterior, part.belief.posterior, frames)
        self.belief = self.belief._replace(posterior=posterior)

    def set_ramps(self, ramps: Ramps | None) -> None:
        self.belief = self.belief._replace(ramps=ramps)

    def solve(self) -> None:
        belief = self.belief
        posterior = Posterior.of(
            self.fitted.evidence, belief.prior, belief.noise.level, self.expansion.kinds
        )
        self.belief = belief._replace(posterior=posterior)

    def misfit(self) -> tuple[Tensor, Tensor]:
        """Of the last solve: its mean's misfit, and the number of coefficients it fitted."""
        belief = self.belief
        return belief.posterior.own_residual(self.fitted.evidence, belief.prior, belief.noise.level)

    def misfit_level(self) -> Tensor:
        """The level of noise at which the last solve would be as surprising as is usual, [B]."""
        evidence = self.fitted.evidence
        explained = inner(self.belief.posterior.mean, evidence.matched)
        return (evidence.energy - explained).clamp(min=0) / self.fitted.counted
