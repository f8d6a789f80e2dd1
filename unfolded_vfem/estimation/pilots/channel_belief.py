"""What the channel step keeps between passes, and the moves that change it."""

from typing import NamedTuple

from torch import Tensor

from ...channel.observation import Observation
from ...channel.records import ChannelUncertainty
from .expansion import Expansion
from .gaussian_belief import Evidence, Posterior, Prior, trace
from .noise_weights import Noise
from .residual import Residual, SlotSymbols


class ChannelBelief(NamedTuple):
    """What `ChannelEM` keeps in an observation's `belief`. It is scaled by 1 / `unit`."""

    basis: str  # the fingerprint of the expansion whose coefficients these are
    unit: Tensor  # [B]
    samples: Tensor  # [B, C, N, T]
    centre: Prior  # which `prior` adapts from
    weight: Tensor  # of `centre`, in draws, [B]
    least_noise: Tensor  # [B]
    noise: Noise
    prior: Prior
    posterior: Posterior


def pilot_evidence(expansion: Expansion, samples: Tensor, noise: Noise) -> Evidence:
    design = expansion.pilot_design
    weights = expansion.of_pilots(noise.weights * expansion.is_pilot)
    samples = noise.turned(expansion.of_pilots(samples))
    gram = (design.mH.unsqueeze(1) * weights[:, :, :, None, None]) @ design.unsqueeze(1)
    weighted = samples * weights
    matched = weighted @ design.conj().transpose(1, 2).flatten(2)
    return Evidence(gram, matched, samples, weighted)


class ChannelFit:
    """A belief while one call of the M step works on it. Each method is one move.

    `observation` has the shape of the noise so far, and `belief` has its level.
    """

    evidence: Evidence  # what `solve` fits; `use_pilots` or `use_symbols` sets it
    counted: Tensor  # the number of samples in it

    def __init__(
        self, expansion: Expansion, observation: Observation, belief: ChannelBelief
    ) -> None:
        self.expansion = expansion
        self.observation = observation
        self.belief = belief

    def use_pilots(self, evidence: Evidence | None = None) -> None:
        """Fit the pilots alone, whose `evidence` may be at hand."""
        belief = self.belief
        self.evidence = evidence or pilot_evidence(self.expansion, belief.samples, belief.noise)
        self.counted = belief.samples.shape[2] * self.expansion.is_pilot.sum()

    def use_symbols(self, symbols: SlotSymbols, data_weight: Tensor | None) -> None:
        """Fit all samples, with the data counting `data_weight` times as much as the pilots."""
        expansion = self.expansion
        weights = self.belief.noise.weights
        if data_weight is not None:
            weights = weights * (data_weight + (1 - data_weight) * expansion.is_pilot)
        samples = self.belief.noise.turned(self.belief.samples)
        weighted = samples * weights
        gram = expansion.gram(symbols.mean, symbols.variance, weights).unsqueeze(3)
        self.evidence = Evidence(gram, expansion.project(symbols.mean, weighted), samples, weighted)
        self.counted = samples.shape[2] * weights.sum((1, 2, 3))

    def solve(self) -> None:
        belief = self.belief
        posterior = Posterior.of(self.evidence, belief.prior, belief.noise.level)
        self.belief = belief._replace(posterior=posterior)

    def adapt_prior(self) -> None:
        """P_k = (sum E[g_k g_k'] + weight centre_k) / (draws + weight)."""
        belief = self.belief
        of_means, spread = belief.posterior.scatter()
        weight = belief.weight.view(-1, 1, 1, 1)
        total = of_means + spread + weight * belief.centre.covariance
        prior = Prior.of(total * (belief.posterior.draws + weight).reciprocal())
        self.belief = belief._replace(prior=prior)

    def misfit(self) -> tuple[Tensor, Tensor]:
        """Of the last solve: its mean's misfit, and the number of coefficients it fitted."""
        belief = self.belief
        return belief.posterior.own_residual(self.evidence, belief.prior, belief.noise.level)

    def residual(self, symbols: SlotSymbols) -> Residual:
        belief = self.belief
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
        coefficients = belief.noise.turned_back(belief.posterior.mean) * unit[..., None]
        noise = self.observation.sample_noise()
        factor = belief.noise.level.view(-1, 1, 1) * unit * unit / noise.mean((1, 2), keepdim=True)
        pilots = self.observation.pilots
        if pilots is not None and pilots.noise_var is not None:
            pilots = pilots._replace(noise_var=pilots.noise_var * factor)
        return self.observation.replace(
            pilots=pilots,
            noise_var=(noise * factor).view(self.observation.known_noise().shape),
            uncertainty=ChannelUncertainty(self._error_variance() * unit * unit, belief.noise.axes),
            belief=belief,
            **self.expansion.with_channel(given, coefficients),
        )

    def _error_variance(self) -> Tensor:
        """Of all users' channels on the data's places, with what the expansion leaves out."""
        expansion = self.expansion
        dropped = expansion.dropped * trace(self.belief.centre.covariance).sum(1).view(-1, 1, 1)
        return expansion.of_data(expansion.power(self.belief.posterior.blocks.sum(3))) + dropped
