"""The estimate from the decoder's symbols, in which each slot keeps its model or gets a larger."""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from ...channel.observation import Observation
from ...kernels.library import flagged_frames, is_slow_to_read
from .channel_belief import ChannelEstimate, ChannelFit, FittedSamples
from .disturbances import signs
from .disturbances.fit import DisturbedBelief, users_of
from .disturbances.step import update_disturbed
from .expansion_cache import Expansions
from .fused.step import FusedStep
from .grid_expansion import GridExpansion
from .groups import Group, groups_of, joined
from .noise_models import noise_model
from .offsets.tracking import may_have_moved, refine_offsets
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
            groups += _GroupStep(self, group, group.of((mean, variance))).run()
        return joined(self.given, groups)


class _GroupStep:
    """For frames that have had one model so far."""

    def __init__(self, whole: NextEstimate, group: Group, moments: tuple[Tensor, Tensor]) -> None:
        self.given = whole.given
        self.factors = whole.factors
        self.group = group
        self.moments = moments
        self.current = current = group.observation
        self.expansion = whole.expansions.of(users_of(current.belief))
        self.extras = whole.choices.extras.within_reach(current)
        self.choices = whole.choices._replace(extras=self.extras)
        self.noise = noise_model(self.choices.noise, self.given)

    @cached_property
    def sent(self) -> SlotSymbols:
        """The kernels need none."""
        return SlotSymbols.with_data(self.expansion, *self.moments)

    def run(self) -> list[Group]:
        if isinstance(self.current.belief, DisturbedBelief):
            return self._disturbed(self.group, self.sent)
        fitted, is_disturbed = self._plain()
        plain = self.group._replace(observation=fitted)
        if is_disturbed is None or not len(frames := flagged_frames(is_disturbed)):
            return [plain]
        (unfitted,), _ = self.group.parted(is_disturbed)
        _, others = plain.parted(is_disturbed)
        return others + self._disturbed(unfitted, self.sent.select(frames))

    def _disturbed(self, part: Group, sent: SlotSymbols) -> list[Group]:
        assert isinstance(self.expansion, GridExpansion)
        found = update_disturbed(self.expansion, part.observation, sent, self.choices, self.factors)
        return part.split_into(found)

    def _plain(self) -> tuple[Observation, Tensor | None]:
        """The estimate, and the slots that it leaves signs of a disturbance in, if any may."""
        if self.factors.data_weight is None and not self.extras.disturbs_all:
            step = FusedStep.of(self.expansion, self.noise, self.current, *self.moments)
            if step is not None:
                return self._by_kernels(step)
        fit = self._solved()
        is_on_grid = isinstance(self.expansion, GridExpansion)
        if not (is_on_grid and is_slow_to_read(self.current.received)):
            self._refine(fit)
            return self._looked_at(self._observed(fit))
        # Most slots need neither new offsets nor a larger model, which a GPU tells in one wait.
        fitted, is_disturbed = self._looked_at(self._observed(replace(fit)))
        has_moved = may_have_moved(fit)
        if not (has_moved if is_disturbed is None else has_moved | is_disturbed).any():
            return fitted, None
        return self._looked_at(self._observed(fit)) if self._refine(fit) else (fitted, is_disturbed)

    def _by_kernels(self, step: FusedStep) -> tuple[Observation, Tensor | None]:
        assert self.noise.rule is not None
        fit, level, may_have_offsets = step.refit(self.noise.rule, adapt=self.choices.adapt)
        if may_have_offsets:
            self._refine(fit)
            fitted = self._observed(fit)
        else:
            fit.set_noise_level(level)
            fitted = fit.as_observation(self.given)
        return fitted, step.is_disturbed(
            fit, fitted
        ) if self.extras.looks_for_disturbances else None

    def _solved(self) -> ChannelFit:
        estimate = ChannelEstimate(self.expansion, self.current, self.current.belief)
        self.noise.before_solving(estimate, self.sent)
        if self.choices.adapt:
            estimate.adapt_prior()
        data_weight = self.factors.data_weight
        fitted = FittedSamples.of_symbols(self.expansion, estimate.belief, self.sent, data_weight)
        fit = ChannelFit(self.expansion, estimate.observation, estimate.belief, fitted)
        fit.solve()
        return fit

    def _refine(self, fit: ChannelFit) -> bool:
        """Whether that has changed it."""
        if not (self.choices.offsets and isinstance(self.expansion, GridExpansion)):
            return False
        return refine_offsets(fit, self.expansion, self.sent, self.factors.data_weight)

    def _observed(self, fit: ChannelFit) -> Observation:
        self.noise.after_solving(fit)
        return fit.as_observation(self.given)

    def _looked_at(self, fitted: Observation) -> tuple[Observation, Tensor | None]:
        if not (any(self.extras) and isinstance(self.expansion, GridExpansion)):
            return fitted, None
        return fitted, signs.on_data(
            self.expansion, self.current, fitted, self.moments, self.extras
        )
