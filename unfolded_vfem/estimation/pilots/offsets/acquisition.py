"""Finds a slot's offsets from its pilots."""

import copy
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ....channel.records import only_frames, with_frames
from ....kernels.channel.thresholds import OfOffsets
from ....kernels.library import flagged_frames, is_surely_none
from ..channel_belief import ChannelFit
from ..grid_expansion import GridExpansion
from ..start import PilotStart
from .ramps import Ramps
from .search import LEAST_NOISE, RampSearch, UserSamples
from .tracking import CLEAR_GAIN, phase_evidence, with_walk
from .wander import Walk, followed

# Even without an offset, some shift suits a channel better than none. These bound that gain, in
# nats. They are set so that flat, TDL and urban macro channels seldom reach it.
_GAIN_A_COEFFICIENT = 0.8  # of a delay, for a single path at the edge of the generic prior
_CARRIER_GAIN = 15.0  # of a carrier offset, for the mean Doppler shift of a few paths
_GAIN_A_SURPRISE = 4.0  # of both, for a channel that spreads more widely than its prior
_USUAL_SURPRISE = 0.6  # for each coefficient
_DELAYS = 25  # that are tried for a channel with paths outside the prior
_FAR_BETTER = 0.7
_HOPED_LEVEL = 3e-3  # of the pilots' power
_TRACKING_ROWS = 6  # pilots in so many symbols, or in all, can show a wandering phase
THRESHOLDS = OfOffsets(
    least_noise=LEAST_NOISE,
    clear_gain=CLEAR_GAIN,
    gain_a_coefficient=_GAIN_A_COEFFICIENT,
    carrier_gain=_CARRIER_GAIN,
    gain_a_surprise=_GAIN_A_SURPRISE,
    usual_surprise=_USUAL_SURPRISE,
)


def _is_clear(search: RampSearch, ramps: Ramps) -> Tensor:
    """Whether any user's ramps gain more than its own channel could account for, [B]."""
    found = search.evidence(ramps)
    spread = (found.surprise - _USUAL_SURPRISE * found.freedom).clamp(min=0)
    needed = CLEAR_GAIN + _GAIN_A_SURPRISE * spread
    has_delay = found.of_both > needed + _GAIN_A_COEFFICIENT * found.freedom
    has_carrier_offset = found.of_carrier > needed + _CARRIER_GAIN
    return (has_delay | has_carrier_offset).any(1)


def _walk(fit: ChannelFit, samples: UserSamples, ramps: Ramps) -> Walk:
    return followed(phase_evidence(fit, samples, fit.misfit_level()), ramps.wander)


def can_track(expansion: GridExpansion) -> bool:
    rows = expansion.offset_tables.pilot_rows.time.vectors.shape[0]
    return rows >= min(_TRACKING_ROWS, max(expansion.shape[0], 3))


def searched_again(fit: ChannelFit, expansion: GridExpansion) -> Ramps | None:
    """The ramps of a fit to pilots that a disturbance has been taken out of since the search.

    It may have hidden offsets, or feigned them. Phases that were tracked stay as they are.
    """
    old = fit.belief.ramps
    if can_track(expansion):
        return old
    rows = expansion.offset_tables.pilot_rows
    pilots = expansion.pilots[None]
    samples = UserSamples.of(fit, expansion, pilots, rows, cancel=expansion.shares_pilots)
    search = RampSearch(fit, expansion, fit.belief.centre, samples)
    zero = expansion.no_ramps(fit.belief.unit)
    guess = search.anywhere(zero)
    is_found = _is_clear(search, guess)
    if is_surely_none(is_found):
        return None
    guess = search.with_better_delay(guess._replace(is_found=is_found, is_moving=is_found))
    if expansion.offset_tables.ranges.per_symbol:
        guess = search.with_better_carrier(guess)
    return guess.where(is_found, zero)


class Acquisition(NamedTuple):
    start: PilotStart
    expansion: GridExpansion

    @property
    def _tracks(self) -> bool:
        return can_track(self.expansion)

    def look(self, fit: ChannelFit) -> Ramps:
        """The first guess for the start's `fit`, and in `is_found` the slots that show it."""
        samples, search = self._look_at(fit)
        zero = self.expansion.no_ramps(fit.belief.unit)
        guess = search.anywhere(zero)
        if self.start.noise_model.differs_by_antenna:  # it takes a shifted user for an interferer
            _, search = self._look_at(self.start.run(guess))
        is_found = _is_clear(search, guess)
        if self._tracks:
            walk = _walk(fit, samples, zero)
            is_found = is_found | (walk.log_evidence.sum(1) > CLEAR_GAIN)
        return guess._replace(is_found=is_found, is_moving=is_found)

    def run(self, fit: ChannelFit) -> ChannelFit:
        """The start's `fit`, with offsets in those slots."""
        guess = self.look(fit)
        frames = flagged_frames(guess.is_found)
        if not len(frames):
            return fit
        zero = self.expansion.no_ramps(fit.belief.unit)
        found = self._replace(start=self.start.select(frames))
        ramps = with_frames(zero, found._refined(only_frames(guess, frames)), frames)
        return self.start.run(ramps.where(guess.is_found, zero))

    def with_all_paths(self, fit: ChannelFit, has_more: Tensor) -> ChannelFit:
        """For slots that have paths outside the prior, [B]: the delays at which most lie inside.

        `run` moves the strongest paths to where the prior has most, which may push a weak early
        one out of it. A slot keeps its delays unless the new ones fit far better.
        """
        ramps = fit.belief.ramps or self.expansion.no_ramps(fit.belief.unit)
        sharp = replace(fit)
        sharp.set_noise_level(fit.belief.least_noise)  # its own level would hide that path
        limit = self.expansion.offset_tables.ranges.per_subcarrier
        slopes = torch.linspace(-limit, limit, _DELAYS).to(ramps.per_subcarrier)
        moved = self._look_at(sharp)[1].with_best_delay(ramps, slopes)
        moved = moved._replace(is_found=has_more, is_moving=has_more)
        with torch.no_grad():
            left = self._hopeful_run(moved, has_more).misfit_level()
        is_better = has_more & (left < _FAR_BETTER * fit.misfit_level())
        return (
            self._hopeful_run(moved.where(is_better, ramps), is_better) if is_better.any() else fit
        )

    def _hopeful_run(self, ramps: Ramps, is_hoped: Tensor) -> ChannelFit:
        """From a low guess of the noise in some slots, or unlikely paths would pass for noise."""
        start = copy.copy(self.start)
        if start.noise_model.is_unknown:
            start.expect_less_noise(torch.where(is_hoped, _HOPED_LEVEL, torch.inf).to(start.unit))
        return start.run(ramps)

    def _look_at(self, fit: ChannelFit) -> tuple[UserSamples, RampSearch]:
        expansion = self.expansion
        rows = expansion.offset_tables.pilot_rows
        cancel = self._tracks or expansion.shares_pilots
        samples = UserSamples.of(fit, expansion, expansion.pilots[None], rows, cancel=cancel)
        return samples, RampSearch(fit, expansion, self.start.first_prior, samples)

    def _refined(self, ramps: Ramps) -> Ramps:
        """By turns with fits, which find the noise and take out the other users ever better."""
        turns = 1 + [self._tracks, self.expansion.shares_pilots].count(True)
        for turn in range(turns):
            fit = self.start.run(ramps)
            samples, search = self._look_at(fit)
            if turn == 0 and self.expansion.shares_pilots:  # a strong user may have hidden others
                ramps = search.anywhere(ramps)
            elif self._tracks:
                ramps = with_walk(ramps, _walk(fit, samples, ramps))
            ramps = search.with_better_delay(ramps)
            if self.expansion.offset_tables.ranges.per_symbol:
                ramps = search.with_better_carrier(ramps)
        return ramps
