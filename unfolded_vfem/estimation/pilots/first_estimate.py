"""The estimate from the pilots alone, in which each slot gets the model that it needs."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...channel.observation import Observation
from ...channel.records import only_frames
from ...kernels.library import has_values, is_slow_to_read
from .channel_belief import ChannelFit, Resolution
from .disturbances import signs
from .disturbances.step import is_only_spoiled, start_disturbed
from .expansion import Expansion
from .expansion_cache import Expansions
from .fused.fit import can_fuse
from .fused.start import FusedStart
from .grid_expansion import GridExpansion
from .groups import Group, joined
from .misfit import may_have_path, power_left_out, warn_of_paths_left_out
from .narrowing import is_on_the_floor, narrowed
from .near_far import fine_only_where, needs_finer, warn_if_drowned
from .noise_models import noise_model
from .offsets.acquisition import Acquisition, can_track
from .options import Choices, Extras, Factors
from .prior import Narrowing
from .start import PilotStart

_MAIN_SHARE = 0.4  # of what a fit leaves, which a path must hold to be the whole trouble


@torch.no_grad()
def any_sign(start: PilotStart, fit: ChannelFit, given: Observation, extras: Extras) -> Tensor:
    """The slots of a grid that may need more than the start's `fit`, [B]."""
    expansion = fit.expansion
    assert isinstance(expansion, GridExpansion)
    return (
        Acquisition(start, expansion).look(fit).is_found
        | needs_finer(start, fit, given)
        | signs.on_pilots(expansion, fit.belief, extras)
        | may_have_path(fit, expansion, given)
        | is_on_the_floor(fit, given)
    )


@dataclass
class FirstEstimate:
    given: Observation
    expansions: Expansions
    choices: Choices
    factors: Factors
    prior_weight: Tensor | float
    profile: Tensor | None  # the learned change to the prior's eigenvalues

    def run(self) -> Observation:
        usual = self.expansions.usual()
        resolution = Resolution.usual(usual, self.given.amplitudes[:, 0])
        start = self._start(self.given, usual, usual.reshaped_covariance(self.profile), resolution)
        fit = start.run()
        extras = self.choices.extras.within_reach(fit.observation)
        if self._is_enough(start, fit, extras):
            return fit.as_observation(self.given)
        start, fit = self._fine_enough(start, self._with_offsets(start, fit))
        expansion = fit.expansion
        if not isinstance(expansion, GridExpansion):
            return fit.as_observation(self.given)
        is_disturbed = signs.on_pilots(expansion, fit.belief, extras)
        choices = self.choices._replace(extras=extras)
        has_path = self._paths_left_out(fit, is_disturbed, choices)
        if has_path is not None:
            if extras.narrow and choices.offsets:
                fit = Acquisition(start, expansion).with_all_paths(fit, has_path)
            warn_of_paths_left_out(fit, self.given, has_path)
            if not extras.disturbs_all:  # a user's own path is no interferer
                is_disturbed = is_disturbed & ~has_path
        plain = Group.whole(fit.as_observation(self.given))
        if not any(extras):
            return plain.observation
        disturbed, others = plain.parted(is_disturbed)
        groups = []
        for group in disturbed:
            parts = start_disturbed(expansion, group.observation, choices, self.factors)
            groups += group.split_into(parts)
        for group in others:
            groups += self._narrowed(fit, group) if extras.narrow else [group]
        return joined(self.given, groups)

    def _is_enough(self, start: PilotStart, fit: ChannelFit, extras: Extras) -> bool:
        """Whether one look at all signs finds that none of the steps which follow would act.

        It saves the CPU many small operations, and a GPU many waits.
        """
        if extras.disturbs_all or extras.narrow is True:
            return False
        if isinstance(start, FusedStart) and not can_track(start.expansion):
            return start.is_plain(fit, self.given)
        is_on_grid = isinstance(start.expansion, GridExpansion)
        if is_on_grid and is_slow_to_read(self.given.received):
            return not any_sign(start, fit, self.given, extras).any()
        return False

    def _paths_left_out(
        self, fit: ChannelFit, is_disturbed: Tensor, choices: Choices
    ) -> Tensor | None:
        """The slots that have a path outside the prior, [B], or None if there is no such slot.

        An interferer or a few loud places can make the fit miss a whole channel, which looks alike.
        """
        left_out = power_left_out(fit, self.given, is_disturbed)
        if left_out is None:
            return None
        has_path = left_out > 0
        has_path &= ~is_disturbed | (left_out > _MAIN_SHARE * fit.misfit_level())
        is_unclear = has_path & is_disturbed
        if choices.extras.spoiled and is_unclear.any():
            assert isinstance(fit.expansion, GridExpansion)
            part = fit.as_observation(self.given).select(is_unclear)
            has_path[is_unclear] = ~is_only_spoiled(fit.expansion, part, choices)
        return has_path if has_path.any() else None

    def _start(
        self, given: Observation, expansion: Expansion, shape: Tensor, resolution: Resolution
    ) -> PilotStart:
        assert given.pilots is not None
        noise = noise_model(self.choices.noise, given)
        learned = shape, self.prior_weight
        is_fused = self.choices.power is None and can_fuse(expansion, noise, given, *learned)
        return (FusedStart if is_fused else PilotStart)(
            given,
            given.pilots,
            expansion,
            noise,
            shape=shape,
            resolution=resolution,
            known_power=self.choices.power,
            adapt=self.choices.adapt,
            prior_weight=self.prior_weight,
        )

    def _fine_enough(self, start: PilotStart, fit: ChannelFit) -> tuple[PilotStart, ChannelFit]:
        """Those of the usual expansion, or of the fine one if some slot needs that."""
        given = self.given
        if not (isinstance(start.expansion, GridExpansion) and has_values(given.received)):
            return start, fit
        needs_fine = needs_finer(start, fit, given)
        if not needs_fine.any():
            return start, fit
        fine = self.expansions.fine()
        shape, resolution = fine_only_where(
            needs_fine, fine, fine.reshaped_covariance(self.profile)
        )
        start = self._start(given, fine, shape, resolution)
        if start.noise_model.is_unknown:
            start.expect_less_noise(fit.belief.noise.level.where(needs_fine, math.inf))
        fit = self._with_offsets(start, start.run())
        warn_if_drowned(start, fit, given)
        return start, fit

    def _with_offsets(self, start: PilotStart, fit: ChannelFit) -> ChannelFit:
        if self.choices.offsets and isinstance(start.expansion, GridExpansion):
            return Acquisition(start, start.expansion).run(fit)
        return fit

    def _narrowed(self, fit: ChannelFit, plain: Group) -> list[Group]:
        """The `plain` group, with narrower priors in the frames that gain from one."""

        def narrow_fit(frames: Tensor, narrowing: Narrowing) -> ChannelFit:
            expansion = self.expansions.fine(narrowing)
            resolution = Resolution.fine(expansion, fit.belief.unit[frames])
            given = self.given.select(frames)
            start = self._start(given, expansion, expansion.covariance, resolution)
            found = start.run(only_frames(fit.belief.ramps, frames))
            found.belief = found.belief._replace(narrowing=narrowing)
            return found

        needs_one = is_on_the_floor(fit, self.given) | (self.choices.extras.narrow is True)
        candidates, groups = plain.parted(plain.of(needs_one))
        for group in candidates:
            groups += narrowed(fit, group, self.expansions.grid_prior(), narrow_fit)
        return groups
