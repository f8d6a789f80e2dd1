"""The estimate from the decoder's symbols, in which each slot keeps its model or gets a larger."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from ...channel.observation import Observation
from ...kernels.library import flagged_frames, is_surely_none
from .channel_belief import ChannelEstimate, ChannelFit, FittedSamples
from .disturbances import signs
from .disturbances.fit import DisturbedBelief, users_of
from .disturbances.step import update_disturbed
from .expansion_cache import Expansions
from .fused.step import FusedStep
from .grid_expansion import GridExpansion
from .groups import Group, groups_of, joined
from .noise_models import NoiseModel, noise_model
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
        sent = partial(SlotSymbols.with_data, expansion, mean, variance)  # the kernels need none
        extras = self.choices.extras.within_reach(current)
        choices = self.choices._replace(extras=extras)

        def disturbed(part: Group, sent: SlotSymbols) -> list[Group]:
            assert isinstance(expansion, GridExpansion)
            found = update_disturbed(expansion, part.observation, sent, choices, self.factors)
            return part.split_into(found)

        if isinstance(current.belief, DisturbedBelief):
            return disturbed(group, sent())
        step = None
        if self.factors.data_weight is None:
            step = FusedStep.of(expansion, self._noise, current, mean, variance)
        if step is None:
            fit = self._plain(ChannelEstimate(expansion, current, users), sent())
        else:
            fit = self._fused(step, sent)
        fitted = fit.as_observation(self.given)
        plain = group._replace(observation=fitted)
        if not (any(extras) and isinstance(expansion, GridExpansion)):
            return [plain]
        if step is not None and extras.looks_for_disturbances and not extras.disturbs_all:
            is_disturbed = step.is_disturbed(fit, fitted)
        else:
            is_disturbed = signs.on_data(expansion, current, fitted, (mean, variance), extras)
        if is_surely_none(is_disturbed):
            return [plain]
        (unfitted,), _ = group.parted(is_disturbed)
        _, others = plain.parted(is_disturbed)
        return others + disturbed(unfitted, sent().select(flagged_frames(is_disturbed)))

    @property
    def _noise(self) -> NoiseModel:
        return noise_model(self.choices.noise, self.given)

    def _fused(self, step: FusedStep, sent: Callable[[], SlotSymbols]) -> ChannelFit:
        """What `_plain` gives."""
        assert self._noise.rule is not None
        fit, level, may_have_offsets = step.refit(self._noise.rule, adapt=self.choices.adapt)
        if may_have_offsets and self.choices.offsets:
            return self._finished(fit, sent())
        fit.set_noise_level(level)
        return fit

    def _plain(self, estimate: ChannelEstimate, sent: SlotSymbols) -> ChannelFit:
        expansion = estimate.expansion
        self._noise.before_solving(estimate, sent)
        if self.choices.adapt:
            estimate.adapt_prior()
        fitted = FittedSamples.of_symbols(
            expansion, estimate.belief, sent, self.factors.data_weight
        )
        fit = ChannelFit(expansion, estimate.observation, estimate.belief, fitted)
        fit.solve()
        return self._finished(fit, sent)

    def _finished(self, fit: ChannelFit, sent: SlotSymbols) -> ChannelFit:
        if self.choices.offsets and isinstance(fit.expansion, GridExpansion):
            refine_offsets(fit, fit.expansion, sent, self.factors.data_weight)
        self._noise.after_solving(fit)
        return fit
