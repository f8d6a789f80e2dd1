"""The first belief about a channel, from the pilots alone."""

import torch
from torch import Tensor

from ...channel.observation import Observation
from ...channel.records import Pilots
from ..moments import power
from .channel_belief import ChannelBelief, ChannelFit, pilot_evidence
from .expansion import Expansion
from .gaussian_belief import Posterior, Prior, trace
from .noise_models import PILOT_TURNS, NoiseModel
from .noise_weights import Noise

_LEAST_POWER = 1e-8  # of a silent user, in a frame's own units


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
        shape: the covariance of a user's coefficients at unit power, [1 or K, R, R].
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
        known_power: float | None,
    ) -> None:
        self.expansion = expansion
        self.noise_model = noise_model
        self.shape = shape
        self.known_power = known_power
        self.unit = _unit_of(given, pilots)
        samples = expansion.spread_out(given.received, pilots.received)
        self.samples = samples * self.unit.reciprocal().view(-1, 1, 1, 1)
        self.observation = noise_model.first_guess(given, self.unit)
        self.first_noise = Noise.of(self.observation, expansion, self.unit)
        self.powers = self._first_powers()

    def run(self, *, adapt: bool, prior_weight: Tensor | float) -> ChannelFit:
        fit = self._first_solve(prior_weight)
        for turn in range(PILOT_TURNS):
            self.noise_model.fit_to_pilots(fit, turn)
            if turn == 0 and self.known_power is None:
                self._correct_powers(fit)
            elif adapt:
                fit.adapt_prior()
            self._floor_noise(fit)
            fit.solve()
        return fit

    def _first_powers(self) -> Tensor:
        """[B, K], from the energy on each user's pilots."""
        expansion = self.expansion
        if self.known_power is not None:
            scaled = self.known_power / self.unit / self.unit
            return scaled.unsqueeze(-1).expand(-1, expansion.users)
        sent = expansion.of_pilots(power(expansion.pilots)[None] * expansion.is_pilot)[0]
        heard = power(expansion.of_pilots(self.samples)).mean(2)
        shares = sent / (sent * sent.sum(1, keepdim=True)).sum((0, 2), keepdim=True)
        return torch.einsum("bcp,ckp->bk", heard, shares).clamp(min=_LEAST_POWER)

    def _prior(self) -> Prior:
        return Prior.of(self.powers[..., None, None] * self.shape)

    def _least_noise(self) -> Tensor:
        """What the kept eigenvectors leave out is noise too."""
        rounding = 100 * torch.finfo(self.unit.dtype).eps
        unexplained = self.expansion.dropped * self.powers.sum(1) + rounding
        return self.noise_model.least_level(unexplained.detach(), self.first_noise.level)

    def _first_solve(self, prior_weight: Tensor | float) -> ChannelFit:
        prior = self._prior()
        least = self._least_noise()
        level = self.noise_model.floored(self.first_noise.level, least)
        evidence = pilot_evidence(self.expansion, self.samples, self.first_noise)
        belief = ChannelBelief(
            basis=self.expansion.fingerprint,
            unit=self.unit,
            samples=self.samples,
            centre=prior,
            weight=torch.zeros_like(self.unit) + prior_weight,
            least_noise=least,
            noise=self.first_noise._replace(level=level),
            prior=prior,
            posterior=Posterior.of(evidence, prior, level),
        )
        fit = ChannelFit(self.expansion, self.observation, belief)
        fit.use_pilots(evidence)
        return fit

    def _correct_powers(self, fit: ChannelFit) -> None:
        """Scale each by the energy of the user's estimate, over what its prior expected."""
        posterior = fit.belief.posterior
        of_means, spread = posterior.scatter()
        expected = posterior.draws * trace(fit.belief.centre.covariance) - trace(spread)
        ratio = (trace(of_means) / expected.clamp(min=1e-12)).clamp(max=1e4)
        self.powers = (self.powers * ratio).clamp(min=_LEAST_POWER)
        prior = self._prior()
        fit.belief = fit.belief._replace(centre=prior, prior=prior, least_noise=self._least_noise())

    def _floor_noise(self, fit: ChannelFit) -> None:
        fit.set_noise_level(
            self.noise_model.floored(fit.belief.noise.level, fit.belief.least_noise)
        )
