"""The M step of a channel that is known only through pilots and data."""

import math
from functools import partial

from torch import Tensor

from ...channel.grid import OFDMGrid
from ...channel.observation import Observation
from ...channel.records import Pilots
from ...channel.size import FrameSize
from ...kernels.library import has_values
from ...kernels.limits import CERTAIN
from ...kernels.precision import full_precision
from ...parts.base import Use
from ...parts.learnable import Learnable
from ...support.messages import one_of
from ..base import MStep, Rival, SoftSymbols
from ..noise import NoiseEM
from .channel_belief import (
    ChannelBelief,
    ChannelEstimate,
    ChannelFit,
    FittedSamples,
    Resolution,
)
from .energy import pilot_energy, prior_divergence
from .expansion import Expansion
from .expansion_cache import ExpansionCache
from .grid_expansion import GridExpansion
from .learnables import (
    DATA_WEIGHT,
    DECODED_WEIGHT,
    ERROR_WEIGHT,
    MESSAGE_WEIGHT,
    PRIOR_PROFILE,
    PRIOR_WEIGHT,
    VARIANCE_WEIGHT,
)
from .misfit import contradicts_data, warn_of_paths_left_out
from .near_far import fine_only_where, needs_finer, warn_if_drowned
from .noise_models import NOISE_MODELS, noise_model
from .noise_weights import stated_level
from .offsets.acquisition import Acquisition
from .offsets.aliases import with_alias
from .offsets.tracking import refine_offsets
from .prior import ChannelPrior
from .residual import SlotSymbols
from .start import PilotStart


def required_pilots(name: str, given: Observation) -> Pilots:
    if given.pilots is None:
        raise ValueError(f"{name} needs pilots: observe the samples by an OFDMGrid or a Preamble")
    return given.pilots


class ChannelEM(MStep):
    """A Gaussian belief about the channel, from the pilots and the decoder's soft symbols.

    Each user's channel to each antenna is h = U g, with g ~ CN(0, P_k) under the `prior`. With the
    symbols' posterior means m and variances v, and A = [diag(m_1) U, ..., diag(m_K) U], the belief
    of least free energy has

        precision = (A'A + blockdiag(U' diag(v_k) U)) / s2 + blockdiag(inv(P_k))
        mean = inv(precision) A'y / s2

    The detector gets the mean channel, [B, N, K, T] on the data's places, and its error variance
    as more noise. docs/derivations.md derives it. An observation that knows its channel is left
    as it is.

    Args:
        prior: by default `ChannelPrior.generic(grid)`, or equally strong taps for a `Preamble`.
        adapt: fit each P_k within the frame, in which the prior counts as `prior_weight` antennas.
        noise: "auto" raises a given noise as far as the pilots show it to be too low, as where a
            channel lies outside the prior, and is "white" if none is given. "given" trusts it.
            These estimate it: "white"; "antennas", for each antenna; "blocks", for each antenna
            and 12 subcarriers; "covariance", across the antennas.
        power: each user's E |h|^2, summed over any taps. By default the pilots say.
        offsets: on a grid, also find each user's delay, carrier offset and wandering phase, in
            the slots that clearly have any. The observation's `offsets` report them.
    """

    estimates = frozenset({"channel", "noise"})

    def __init__(
        self,
        prior: ChannelPrior | None = None,
        *,
        adapt: bool = True,
        prior_weight: float = 2.0,
        noise: str = "auto",
        power: float | None = None,
        offsets: bool = True,
    ) -> None:
        super().__init__()
        if not (prior is None or isinstance(prior, ChannelPrior)):
            raise TypeError(f"prior must be a ChannelPrior, got {type(prior).__name__}")
        if not (0 < prior_weight < math.inf and (power is None or 0 < power < math.inf)):
            raise ValueError("prior_weight and power must be positive")
        self.prior = prior
        self.adapt = adapt
        self.prior_weight = prior_weight
        self.noise = one_of("noise", noise, NOISE_MODELS)
        self.power = power
        self.offsets = offsets
        self._expansions = ExpansionCache()
        self._fine_expansions = ExpansionCache(is_fine=True)
        self.register_load_state_dict_post_hook(_forget_expansion)

    def revisions(self, use: Use) -> list[str]:
        return ["finds_offsets"] if use.estimates_a_grid else []

    def learnables(self, iteration: int) -> list[Learnable]:
        learnables = [ERROR_WEIGHT, PRIOR_PROFILE]
        if self.adapt:
            learnables.append(PRIOR_WEIGHT)
        if self.refines:
            learnables += [DATA_WEIGHT, VARIANCE_WEIGHT, MESSAGE_WEIGHT, DECODED_WEIGHT]
        return learnables

    def expansion(self, given: Observation) -> Expansion:
        """U of h = U g, for the observation's layout."""
        layout = required_pilots(type(self).__name__, given).layout
        return self._expansions.get(layout, self.prior, given.received)

    def start(
        self,
        given: Observation,
        *,
        prior_profile: Tensor | None = None,
        prior_weight: Tensor | float = 1.0,
    ) -> Observation:
        """The estimate from the pilots alone."""
        pilots = required_pilots(type(self).__name__, given)
        if pilots.knows_channel:
            return NoiseEM().start(given) if given.noise_var is None else given
        with full_precision(given.received.device):
            fit = self._fit_pilots(given, pilots, prior_profile, self.prior_weight * prior_weight)
            warn_of_paths_left_out(fit, given)
            return fit.as_observation(given)

    def _fit_pilots(
        self, given: Observation, pilots: Pilots, profile: Tensor | None, weight: Tensor | float
    ) -> ChannelFit:
        """With the usual expansion, and again with the fine one if some slot needs that."""
        noise = noise_model(self.noise, given)
        start_with = partial(
            PilotStart,
            given,
            pilots,
            noise_model=noise,
            known_power=self.power,
            adapt=self.adapt,
            prior_weight=weight,
        )
        usual = self.expansion(given)
        resolution = Resolution.usual(usual, given.amplitudes[:, 0])
        start = start_with(usual, shape=usual.reshaped_covariance(profile), resolution=resolution)
        fit = self._run(start)
        if not (isinstance(usual, GridExpansion) and has_values(given.received)):
            return fit
        needs_fine = needs_finer(start, fit, given)
        if not needs_fine.any():
            return fit
        fine = self._fine_expansions.get(pilots.layout, self.prior, given.received)
        shape, resolution = fine_only_where(needs_fine, fine, fine.reshaped_covariance(profile))
        start = start_with(fine, shape=shape, resolution=resolution)
        if noise.is_unknown:
            start.expect_less_noise(fit.belief.noise.level.where(needs_fine, math.inf))
        fit = self._run(start)
        warn_if_drowned(start, fit, given)
        return fit

    def _run(self, start: PilotStart) -> ChannelFit:
        if self.offsets and isinstance(start.expansion, GridExpansion):
            return Acquisition(start, start.expansion).run()
        return start.run()

    def rival(self, current: Observation, user: int) -> Rival | None:
        has_offsets = isinstance(current.belief, ChannelBelief) and current.belief.ramps is not None
        if not (has_offsets and has_values(current.received)):
            return None
        expansion, _ = self._belief(current, current)
        assert isinstance(expansion, GridExpansion)
        with full_precision(current.received.device):
            return with_alias(current, expansion, user)

    def for_detection(
        self, current: Observation, *, error_weight: Tensor | None = None
    ) -> Observation:
        return current.with_error_as_noise(error_weight)

    def bit_beliefs(
        self,
        message: Tensor,
        decoded: Tensor,
        *,
        message_weight: Tensor | float = 1.0,
        decoded_weight: Tensor | float = 1.0,
    ) -> Tensor:
        if not (isinstance(message_weight, Tensor) or isinstance(decoded_weight, Tensor)):
            return message + decoded
        return message * message_weight + decoded.clamp(-CERTAIN, CERTAIN) * decoded_weight

    def _belief(self, given: Observation, current: Observation) -> tuple[Expansion, ChannelBelief]:
        """That of an earlier layer, and the expansion whose coefficients it is about."""
        belief = current.belief
        layout = required_pilots(type(self).__name__, given).layout
        for expansions in self._expansions, self._fine_expansions:
            expansion = expansions.get(layout, self.prior, given.received)
            if isinstance(belief, ChannelBelief) and belief.basis == expansion.fingerprint:
                return expansion, belief
        raise ValueError(
            f"{type(self).__name__} goes on from the belief of an earlier layer, so the first "
            "M step must be a ChannelEM or a PilotLMMSE with the same prior"
        )

    def update(
        self,
        given: Observation,
        current: Observation,
        symbols: SoftSymbols,
        *,
        data_weight: Tensor | None = None,
        variance_weight: Tensor | float = 1.0,
    ) -> Observation:
        if required_pilots(type(self).__name__, given).knows_channel:
            return NoiseEM()(given, current, symbols) if given.noise_var is None else current
        expansion, belief = self._belief(given, current)
        noise = noise_model(self.noise, given)
        sent = SlotSymbols.with_data(expansion, symbols.mean, symbols.variance * variance_weight)
        estimate = ChannelEstimate(expansion, current, belief)
        noise.before_solving(estimate, sent)
        if self.adapt:
            estimate.adapt_prior()
        fitted = FittedSamples.of_symbols(expansion, estimate.belief, sent, data_weight)
        fit = ChannelFit(expansion, estimate.observation, estimate.belief, fitted)
        fit.solve()
        if self.offsets and isinstance(expansion, GridExpansion):
            refine_offsets(fit, expansion, sent, data_weight)
        noise.after_solving(fit)
        return fit.as_observation(given)

    def misfits(self, current: Observation, symbols: SoftSymbols) -> Tensor:
        belief = current.belief
        has_belief = isinstance(belief, ChannelBelief) and current.uncertainty is not None
        if not (has_belief and isinstance(current.layout, OFDMGrid)):
            return super().misfits(current, symbols)
        return contradicts_data(current, belief, symbols)

    def divergence(self, given: Observation, current: Observation) -> Tensor:
        """KL(belief || prior), the cost of adapting the prior, and E -log p(pilots' samples)."""
        if given.knows_channel:
            return super().divergence(given, current)
        expansion, belief = self._belief(given, current)
        level = stated_level(current, belief.unit)
        total = prior_divergence(belief, adapt=self.adapt) + pilot_energy(expansion, belief, level)
        return total if given.received.is_complex() else total / 2

    def working_values(self, size: FrameSize) -> float:
        """The channel a few times over, and a matrix for each antenna and band."""
        antennas = size.chips if NOISE_MODELS[self.noise].differs_by_antenna else 1
        matrices = antennas * -(-size.symbols // 1000)
        return 12 * size.chips * size.users * size.symbols + 8 * matrices * (30 * size.users) ** 2

    def extra_repr(self) -> str:
        return f"adapt={self.adapt}, noise={self.noise!r}"


class PilotLMMSE(ChannelEM):
    """The estimate that `ChannelEM` starts from, which the data never refine."""

    refines = False

    def update(
        self, given: Observation, current: Observation, *_: object, **__: object
    ) -> Observation:
        return current


def _forget_expansion(step: ChannelEM, _: object) -> None:
    step._expansions.clear()
    step._fine_expansions.clear()
