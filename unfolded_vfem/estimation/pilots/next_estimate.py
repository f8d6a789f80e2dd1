"""The estimate from the decoder's symbols, in which each slot keeps its model or gets a larger."""

from dataclasses import dataclass

from torch import Tensor

from ...channel.observation import Observation
from ...kernels.library import flagged_frames, is_surely_none
from .channel_belief import ChannelEstimate, ChannelFit, FittedSamples
from .disturbances import signs
from .disturbances.fit import DisturbedBelief, users_of
from .disturbances.step import update_disturbed
from .expansion_cache import Expansions
from .grid_expansion import GridExpansion
from .groups import Group, groups_of, joined
from .noise_models import noise_model
from .offsets.tracking import refine_offsets
from .options import Choices, Factors
from .residual import SlotSymbols


@dataclass
class NextEstimate:
    given: Observation
    expansions: Expansions
    choices: Choices
    factors: Factors

    def run(self, current: Observation, mean: Tensor, variance: Tensor) -> Observation:
        """From the moments of the data's symbols, [B, K, T]."""
        groups = []
        for group in groups_of(current):
            groups += self._of_group(group, *group.of((mean, variance)))
        return joined(self.given, groups)

    def _of_group(self, group: Group, mean: Tensor, variance: Tensor) -> list[Group]:
        current = group.observation
        users = users_of(current.belief)
        expansion = self.expansions.of(users)
        sent = SlotSymbols.with_data(expansion, mean, variance)
        extras = self.choices.extras.within_reach(current)
        choices = self.choices._replace(extras=extras)

        def disturbed(part: Group, sent: SlotSymbols) -> list[Group]:
            assert isinstance(expansion, GridExpansion)
            found = update_disturbed(expansion, part.observation, sent, choices, self.factors)
            return part.split_into(found)

        if isinstance(current.belief, DisturbedBelief):
            return disturbed(group, sent)
        fitted = self._plain(ChannelEstimate(expansion, current, users), sent)
        plain = group._replace(observation=fitted)
        if not (any(extras) and isinstance(expansion, GridExpansion)):
            return [plain]
        is_disturbed = signs.on_data(expansion, current, fitted, (mean, variance), extras)
        if is_surely_none(is_disturbed):
            return [plain]
        (unfitted,), _ = group.parted(is_disturbed)
        _, others = plain.parted(is_disturbed)
        return others + disturbed(unfitted, sent.select(flagged_frames(is_disturbed)))

    def _plain(self, estimate: ChannelEstimate, sent: SlotSymbols) -> Observation:
        expansion = estimate.expansion
        data_weight = self.factors.data_weight
        noise = noise_model(self.choices.noise, self.given)
        noise.before_solving(estimate, sent)
        if self.choices.adapt:
            estimate.adapt_prior()
        fitted = FittedSamples.of_symbols(expansion, estimate.belief, sent, data_weight)
        fit = ChannelFit(expansion, estimate.observation, estimate.belief, fitted)
        fit.solve()
        if self.choices.offsets and isinstance(expansion, GridExpansion):
            refine_offsets(fit, expansion, sent, data_weight)
        noise.after_solving(fit)
        return fit.as_observation(self.given)
