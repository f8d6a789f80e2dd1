"""The belief about a slot with interferers or spoiled places, and the moves that change it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ....channel.observation import Observation
from ....channel.records import only_frames
from ....kernels.separation.op import separate
from ....kernels.separation.tensor import Separation
from ....kernels.whitening.tensor import without_interferers
from ...moments import power
from ..channel_belief import (
    FOREIGN_BELIEF,
    ChannelBelief,
    ChannelEstimate,
    ChannelFit,
    FittedSamples,
)
from ..expansion import deviation
from ..gaussian_belief import Evidence, Prior, inner, trace
from ..offsets.ramps import Ramps
from ..options import Choices, Factors
from ..residual import SlotSymbols
from .discovery import strongest_channel
from .interferers import Interferers, times_coefficients
from .region import Region
from .spoiled import Energies, antenna_factors, level_and_factors, usual_level

_DOUBT = 8.0  # times a user's variance: so much may lie along its channel without an interferer


class DisturbedBelief(NamedTuple):
    """Each antenna's samples are scaled so that its noise is the others'. All beliefs are of those.

    The noise at an antenna and a place is then `users.noise.level` times both factors, in any
    shape that the caller stated.
    """

    users: ChannelBelief  # whose samples are without the interferers
    interferers: Interferers
    samples: Tensor  # with them, [B, C, N, T]
    antennas: Tensor  # the factors on the noise, [B, N]
    places: Tensor  # [B, C, 1, T]
    stated_weights: Tensor  # [B, C, G, T]
    first_level: Tensor  # of all that the plain model left of the pilots, [B]
    has_seen_data: bool = False  # the channels have been fitted to decoded symbols

    @classmethod
    def undisturbed(cls, region: Region, plain: ChannelBelief) -> "DisturbedBelief":
        weights = plain.noise.weights
        kinds = region.expansion.kinds
        root, blocks = map(kinds.by_band, (plain.posterior.root, plain.posterior.blocks))
        return cls(
            plain._replace(posterior=plain.posterior._replace(root=root, blocks=blocks)),
            Interferers.none(region, plain.samples, weights),
            plain.samples,
            antennas=weights.new_ones(weights.shape[0], plain.samples.shape[2]),
            places=torch.ones_like(weights[:, :, :1]),
            stated_weights=weights,
            first_level=plain.pilot_level,
        )


def users_of(belief: object) -> ChannelBelief:
    """The users' part of one group's belief."""
    users = belief.users if isinstance(belief, DisturbedBelief) else belief
    if not isinstance(users, ChannelBelief):
        raise ValueError(FOREIGN_BELIEF)
    return users


@dataclass
class DisturbedFit:
    """A belief while one call of the M step works on it. Each method is one move."""

    region: Region
    prior: Prior  # of an interferer
    frames: Tensor  # its numbers among those of the call
    observation: Observation
    belief: DisturbedBelief
    sent: SlotSymbols
    choices: Choices
    factors: Factors

    def select(self, frames: Tensor) -> "DisturbedFit":
        return replace(
            self,
            frames=self.frames[frames],
            observation=self.observation.select(frames),
            belief=only_frames(self.belief, frames),
            sent=self.sent.select(frames),
        )

    def set_users(self, users: ChannelBelief) -> None:
        self.belief = self.belief._replace(users=users)

    def ramps(self) -> Ramps:
        """The users', with zeros if no slot has any."""
        users = self.belief.users
        return users.ramps or self.region.expansion.no_ramps(users.unit)

    def adapt_prior(self) -> None:
        users = ChannelEstimate(self.region.expansion, self.observation, self.belief.users)
        users.adapt_prior()
        self.set_users(users.belief)

    def restart_prior(self, least_power: Tensor | None) -> None:
        """Back to the prior before any adapting, at the powers [B] that the users now show."""
        users = self.belief.users
        centre = users.centre
        if self.choices.power is None:
            powers = trace(users.posterior.scatter + users.posterior.spread) / users.posterior.draws
            if least_power is not None:
                powers = torch.maximum(powers, least_power.unsqueeze(1))
            centre = centre.scaled(powers / users.powers)
        users = users._replace(centre=centre, prior=centre)
        least = torch.maximum(users.stated_level, users.unresolved.detach())
        self.set_users(users._replace(least_noise=least))

    def _set_interferers(self, interferers: Interferers) -> None:
        self.belief = self.belief._replace(interferers=interferers)

    def precision(self) -> Tensor:
        """Of the noise on the region, [B, C, G, T]. It is zero on unused places."""
        noise = self.belief.users.noise
        return self.region.of(noise.weights) * self.region.counted / noise.level.view(-1, 1, 1, 1)

    def symbols(self) -> tuple[Tensor, Tensor]:
        """The users' means, with their ramps, and variances on the region, [B, C, K, T]."""
        region = self.region
        mean = region.of(region.expansion.shifted(self.sent.mean, self.belief.users.ramps))
        frames = len(self.frames), -1, -1, -1
        return mean.expand(frames), region.of(self.sent.variance).expand(frames)

    def separate(self) -> Separation:
        """The belief about the interferers' symbols. Its tensors are [B, C, ...]."""
        region = self.region
        belief = self.belief
        mean, variance = self.symbols()
        coefficients = torch.cat([belief.users.posterior.mean, belief.interferers.mean], -1)
        inputs = (
            region.of(belief.samples),
            region.channels(coefficients),
            mean,
            torch.cat([variance, belief.interferers.powers_on(region)], 2),
            self.precision(),
        )
        split = separate(*(each.flatten(0, 1) for each in inputs))
        return Separation._make(each.unflatten(0, mean.shape[:2]) for each in split)

    def fit_variances(self) -> None:
        """The interferers' powers, and the noise."""
        split = self.separate()
        interferers = self.belief.interferers
        if interferers.number:
            weight = self.factors.cell_weight
            self._set_interferers(interferers.with_powers(self.region, split, weight))
        energies = split.energy.clamp(min=0)
        freedom = split.freedom * self.region.counted * self.free_share().view(-1, 1, 1, 1)
        if self.choices.extras.spoiled:
            energies = energies * self._fit_antennas(energies, freedom)
        self._fit_places(energies.sum(2), freedom.sum(2))

    def free_share(self) -> Tensor:
        """Of the region's samples, what the channels have not been fitted to, [B]."""
        return self.region.free_share(self.belief.users, self.belief.interferers.fitted(self.prior))

    def _fit_antennas(self, energies: Tensor, freedom: Tensor) -> Tensor:
        """Scales each antenna anew. Returns the factors that this puts on their `energies`."""
        belief = self.belief
        users = belief.users
        counts = freedom.sum((1, 3))
        variances = belief.antennas * energies.sum((1, 3)) / counts.clamp(min=0.1)
        factors = antenna_factors(variances, counts, self.factors.toll)
        changes = (belief.antennas / factors)[:, None, :, None]
        gains = changes.sqrt()
        self.belief = belief._replace(
            users=users._replace(posterior=users.posterior.with_mean(users.posterior.mean * gains)),
            interferers=belief.interferers._replace(mean=belief.interferers.mean * gains),
            samples=belief.samples * gains,
            antennas=factors,
        )
        return changes

    def _fit_places(self, energies: Tensor, freedom: Tensor) -> None:
        """And the level of the noise. The `energies` [B, C, T] are over their present variances."""
        region = self.region
        belief = self.belief
        users = belief.users
        variances = region.of(belief.places)[:, :, 0] * users.noise.level.view(-1, 1, 1)
        by_place = energies * variances, freedom, region.counted[:, 0]
        seen = Energies._make(map(region.by_row, by_place))
        if self.choices.extras.spoiled:
            level, factors = level_and_factors(region, seen, users, self.factors.toll)
            in_every_row = factors.amin(2, keepdim=True)
            places = region.on_all_rows(factors, in_every_row).view_as(belief.places)
        else:
            level = torch.maximum(usual_level(seen).flatten(), users.least_noise)
            places = belief.places
        weights = belief.stated_weights / places
        noise = users.noise._replace(level=level, weights=weights, steady_weights=None)
        self.belief = belief._replace(users=users._replace(noise=noise), places=places)

    def solve(self, *, users_alone: bool = False) -> ChannelFit:
        """New beliefs about the channels. Returns the users' fit."""
        region = self.region
        split = self.separate()
        precision = self.precision()
        pull = split.pull
        if (weight := self.factors.data_weight) is not None:
            share = weight + (1 - weight) * region.expansion.is_pilot
            precision = precision * share
            pull = pull * share.unsqueeze(2)
        users = self.belief.users
        interferers = self.belief.interferers
        sizes = [users.posterior.mean.shape[-1], interferers.mean.shape[-1]]
        of_users, of_others = region.project(pull).split(sizes, -1)
        if interferers.number and not users_alone:
            solved = interferers.solved(region, self.prior, split, of_others, precision)
            self._set_interferers(solved)
        users = users._replace(samples=region.into(self.belief.samples, split.cleaned))
        fitted = self._users_samples(users, split, of_users, precision)
        fit = ChannelFit(region.expansion, self.observation, users, fitted)
        fit.solve()
        self.set_users(fit.belief)
        return fit

    def solve_users_afresh(self) -> ChannelFit:
        """From zero, for the users who are weaker than the disturbance.

        A solve hardly moves a channel along an interferer's direction, where the plain start has
        left much of a strong one.
        """
        users = self.belief.users
        is_kept = users.powers > self.belief.first_level.unsqueeze(1)
        by_user = users.posterior.mean.unflatten(-1, (is_kept.shape[1], -1))
        mean = (by_user * is_kept[:, None, None, :, None]).flatten(3)
        self.set_users(users._replace(posterior=users.posterior._replace(mean=mean)))
        return self.solve(users_alone=True)

    def _users_samples(
        self, users: ChannelBelief, split: Separation, pull: Tensor, precision: Tensor
    ) -> FittedSamples:
        """The quadratic that has the separation's value and slope at the present coefficients."""
        level = users.noise.level
        weights = precision * level.view(-1, 1, 1, 1)
        gram = self.region.users_gram(*self.symbols(), weights)
        old = users.posterior.mean
        pull = pull * level.view(-1, 1, 1, 1)
        matched = times_coefficients(gram, old) + pull
        misfit = (split.energy + 1 - split.freedom).sum((1, 2, 3)) * level
        evidence = Evidence(gram, matched, misfit + inner(old, matched + pull))
        counted = users.samples.shape[2] * self.region.counted.sum()
        weights = self.region.into(users.noise.weights, weights)
        return FittedSamples(evidence, weights, counted.expand_as(level))

    def residual(self) -> Tensor:
        """Columns [B, C, N, X, T] whose sum of e e' has the mean I, if no interferer is missing.

        An undecoded user can leave more along its own channel than its variance says, so that
        direction is mostly filled in rather than looked at.
        """
        region = self.region
        belief = self.belief
        mean, variance = self.symbols()
        scale = deviation(self.precision()).unsqueeze(3)
        channels = region.channels(belief.users.posterior.mean)
        rest = region.of(belief.samples) - (channels * mean.unsqueeze(2)).sum(3)
        columns = rest.unsqueeze(3) * scale
        known = belief.interferers.columns(region) * scale
        if region.has_data:
            doubts = channels * (deviation(_DOUBT * variance).unsqueeze(2) * scale)
            columns = torch.cat([columns, doubts], 3)
            known = torch.cat([known, doubts], 3)
        return without_interferers(columns, known)[0]

    def add_interferer(self, residual: Tensor, presence: Tensor) -> None:
        """The strongest that the `residual` shows. `presence` [B, C] is a factor on its power."""
        region = self.region
        channel = strongest_channel(region, residual)
        strength = power(channel).mean((2, 3), keepdim=True)
        counts = region.cell_sums(region.counted[None])[:, :, 0]
        precisions = region.cell_sums(self.precision().mean(2, keepdim=True))[:, :, 0]
        level = self.belief.users.noise.level.view(-1, 1, 1, 1)
        variances = (counts + 1e-3) / (precisions + 1e-3 / level)
        powers = variances * strength * presence[..., None, None]
        unit_channel = channel * strength.rsqrt()
        more = self.belief.interferers.with_another(region, self.prior, unit_channel, powers)
        self._set_interferers(more)
