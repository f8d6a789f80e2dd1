"""What `ChannelEM` assumes of the noise, and so how it estimates it: one class for each model."""

import torch
from torch import Tensor

from ...channel.grid import OFDMGrid
from ...channel.observation import Observation
from ...kernels.channel.records import NoiseRule
from .channel_belief import ChannelEstimate, ChannelFit, FittedSamples
from .residual import Residual, SlotSymbols

PILOT_TURNS = 3  # updates of the prior and the noise before the first detection


def _fit_level_to_pilots(fit: ChannelFit) -> None:
    """MacKay's update, far quicker than EM's: the misfit over the samples that are left free."""
    misfit, fitted = fit.misfit()
    fit.set_noise_level((misfit + fit.belief.noise.level) / (fit.fitted.counted - fitted + 1))


def _with_noise(seen: Observation, of_data: Tensor, of_pilots: Tensor | None = None) -> Observation:
    assert seen.pilots is not None
    return seen.replace(noise_var=of_data, pilots=seen.pilots._replace(noise_var=of_pilots))


class NoiseModel:
    """The steps at which a model may act. Here none of them estimates anything."""

    differs_by_antenna = False  # each antenna then needs a solve of its own
    is_unknown = False  # any stated noise is then ignored
    rule: NoiseRule | None = None  # what its methods do, in the terms of the kernels that can do it

    def first_guess(self, given: Observation, unit: Tensor) -> Observation:
        """With the noise of the first solve, for pilots whose root mean square is `unit`."""
        return given

    def least_level(self, unexplained: Tensor, first_guess: Tensor) -> Tensor:
        """The floor of the level, given the power that the channel's expansion cannot explain."""
        return unexplained

    def floored(self, level: Tensor, least: Tensor) -> Tensor:
        return torch.maximum(level, least)

    def fit_to_pilots(self, fit: ChannelFit, turn: int) -> None:
        """After each of the first `PILOT_TURNS` solves on the pilots."""

    def before_solving(self, fit: ChannelEstimate, symbols: SlotSymbols) -> None:
        """In each pass, before the channel is fitted to the decoder's symbols."""
        fit.set_noise(fit.observation)  # the layer may have damped it since the last pass

    def after_solving(self, fit: ChannelFit) -> None:
        """In each pass, after that."""


class GivenNoise(NoiseModel):
    """The stated noise is trusted."""

    rule = NoiseRule()

    def first_guess(self, given: Observation, unit: Tensor) -> Observation:
        if given.noise_var is None:
            raise ValueError("noise='given' needs a noise_var or a noise_cov")
        return given

    def floored(self, level: Tensor, least: Tensor) -> Tensor:
        return level


class RaisedNoise(NoiseModel):
    """The stated noise, raised as far as the pilots show it to be too low."""

    rule = NoiseRule(fitted_turns=1 << (PILOT_TURNS - 1), is_floored=1, is_raised=1)

    def least_level(self, unexplained: Tensor, first_guess: Tensor) -> Tensor:
        return torch.maximum(unexplained, first_guess)

    def fit_to_pilots(self, fit: ChannelFit, turn: int) -> None:
        if turn == PILOT_TURNS - 1:  # the prior adapts first, or its misfit would pass for noise
            _fit_level_to_pilots(fit)


class _UnknownNoise(NoiseModel):
    is_unknown = True

    def first_guess(self, given: Observation, unit: Tensor) -> Observation:
        guess = _with_noise(given, 0.1 * unit * unit)
        return guess if guess.noise_correlation is None else guess.replace(noise_correlation=None)


class WhiteNoise(_UnknownNoise):
    """One unknown variance."""

    rule = NoiseRule(fitted_turns=(1 << PILOT_TURNS) - 1, is_floored=1, follows_data=1)

    def fit_to_pilots(self, fit: ChannelFit, turn: int) -> None:
        _fit_level_to_pilots(fit)

    def after_solving(self, fit: ChannelFit) -> None:
        misfit, fitted = fit.misfit()
        level = (misfit + fitted * fit.belief.noise.level) / fit.fitted.counted
        fit.set_noise_level(self.floored(level, fit.belief.least_noise))


class AntennaNoise(_UnknownNoise):
    """An unknown variance at each antenna."""

    differs_by_antenna = True

    def estimate(self, fit: ChannelEstimate, residual: Residual) -> Observation:
        """The fit's observation, with the noise that this residual shows."""
        return fit.observation.replace(noise_var=self.unscaled(fit, residual.by_antenna()))

    def unscaled(self, fit: ChannelEstimate, variance: Tensor) -> Tensor:
        """A variance [B, N, T] of the belief, above the floor and in the samples' units."""
        unit = fit.belief.unit.view(-1, 1, 1)
        return (variance + fit.belief.least_noise.view(-1, 1, 1)) * unit * unit

    def fit_to_pilots(self, fit: ChannelFit, turn: int) -> None:
        if turn == 0:  # the first guess is too rough to show a shape
            _fit_level_to_pilots(fit)
        else:
            self.before_solving(fit, SlotSymbols.of_pilots(fit.expansion))
            fit.fitted = FittedSamples.of_pilots(fit.expansion, fit.belief)

    def before_solving(self, fit: ChannelEstimate, symbols: SlotSymbols) -> None:
        fit.set_noise(self.estimate(fit, fit.residual(symbols)))


class BlockNoise(AntennaNoise):
    """An unknown variance at each antenna and resource block. A preamble is one block."""

    def estimate(self, fit: ChannelEstimate, residual: Residual) -> Observation:
        grid = fit.observation.layout
        if not isinstance(grid, OFDMGrid):
            return super().estimate(fit, residual)
        data, pilots = residual.by_block(fit.expansion, grid)
        return _with_noise(fit.observation, self.unscaled(fit, data), self.unscaled(fit, pilots))


class CorrelatedNoise(AntennaNoise):
    """An unknown covariance across the antennas."""

    def estimate(self, fit: ChannelEstimate, residual: Residual) -> Observation:
        covariance = residual.covariance(fit.belief.noise.axes, fit.belief.least_noise)
        unit = fit.belief.unit.view(-1, 1, 1)
        return fit.observation.replace(noise_cov=covariance * unit * unit)


NOISE_MODELS = {
    "auto": RaisedNoise(),
    "given": GivenNoise(),
    "white": WhiteNoise(),
    "antennas": AntennaNoise(),
    "blocks": BlockNoise(),
    "covariance": CorrelatedNoise(),
}


def noise_model(name: str, given: Observation) -> NoiseModel:
    """The model of this name. Without a stated noise, "auto" is "white"."""
    return NOISE_MODELS["white" if name == "auto" and given.noise_var is None else name]
