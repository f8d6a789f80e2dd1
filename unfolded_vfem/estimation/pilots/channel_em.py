"""The M step of a channel that is known only through pilots and data."""

import math
from typing import Literal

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
from .channel_belief import ChannelBelief
from .disturbances import result
from .disturbances.fit import DisturbedBelief, users_of
from .disturbances.foreign import limited_if_foreign
from .energy import pilot_energy, prior_divergence
from .expansion import Expansion
from .expansion_cache import ExpansionCache, Expansions
from .first_estimate import FirstEstimate
from .grid_expansion import GridExpansion
from .groups import MixedBelief, groups_of, in_order, joined_rivals
from .learnables import (
    CELL_WEIGHT,
    DATA_WEIGHT,
    DECODED_WEIGHT,
    ERROR_WEIGHT,
    INTERFERENCE_WEIGHT,
    INTERFERER_THRESHOLD,
    MESSAGE_WEIGHT,
    PILOT_THRESHOLD,
    PILOT_TOLL,
    PRIOR_PROFILE,
    PRIOR_WEIGHT,
    SPOILED_TOLL,
    VARIANCE_WEIGHT,
)
from .misfit import contradicts_data
from .next_estimate import NextEstimate
from .noise_models import NOISE_MODELS
from .noise_weights import stated_level
from .offsets.aliases import aliased
from .options import AUTO, Choices, Extras, Factors, Switch
from .prior import ChannelPrior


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
    as more noise. An observation that knows its channel is left as it is.

    The first call on a grid prepares a basis, so keep the grid for later slots. A wide grid is
    estimated in equal bands of up to 96 subcarriers. Noise that differs between the antennas needs
    a solve for each antenna, and is that many times slower.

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
        interferers: how many to fit on a grid, as users with Gaussian symbols and no pilots.
        spoiled: give a noise of its own to each antenna, symbol, resource block, subcarrier or
            element that has far more than the rest. The observation's `disturbances` report both.
        narrow: narrow the prior's delay spread and Doppler shift to what the slot shows.

    Each of the last three may be "auto": on in the slots that show the need, while the others
    are estimated as without it. That is the default with noise="auto". Otherwise they are off.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> grid = vfem.OFDMGrid.comb(users=1, subcarriers=12)
        >>> bits = torch.randint(2, (3, 1, 288))
        >>> seen = grid.observe(0.5j * grid.place(vfem.modulate(bits, "qpsk")), noise_var=1e-3)
        >>> step = vfem.ChannelEM()
        >>> out = vfem.TurboReceiver(vfem.EP("qpsk"), vfem.Uncoded(), estimate=step)(seen)
        >>> torch.equal(out.info[-1] < 0, bits.bool())
        True
    """

    estimates = frozenset({"channel", "noise"})
    interferers: int | Literal["auto"] | None = None
    spoiled: Switch | None = None
    narrow: Switch | None = None

    def __init__(
        self,
        prior: ChannelPrior | None = None,
        *,
        adapt: bool = True,
        prior_weight: float = 2.0,
        noise: str = "auto",
        power: float | None = None,
        offsets: bool = True,
        interferers: int | Literal["auto"] | None = None,
        spoiled: Switch | None = None,
        narrow: Switch | None = None,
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
        self.interferers = interferers
        self.spoiled = spoiled
        self.narrow = narrow
        self._choices()  # refuses a wrong choice now
        self._expansions = ExpansionCache()
        self._fine_expansions = ExpansionCache(is_fine=True)
        self.register_load_state_dict_post_hook(_forget_expansion)

    def _choices(self) -> Choices:
        is_default = self.noise == "auto" and self.refines
        extras = Extras.of(
            self.noise,
            AUTO if is_default else False,
            interferers=self.interferers,
            spoiled=self.spoiled,
            narrow=self.narrow if self.adapt else self.narrow or False,
        )
        return Choices(self.noise, self.power, self.adapt, self.offsets, extras)

    def revisions(self, use: Use) -> list[str]:
        if not use.estimates_a_grid:
            return []
        return ["finds_offsets", *(["finds_disturbances"] if any(self._choices().extras) else [])]

    def learnables(self, iteration: int) -> list[Learnable]:
        extras = self._choices().extras
        learnables = [ERROR_WEIGHT, PRIOR_PROFILE]
        if self.adapt:
            learnables.append(PRIOR_WEIGHT)
        if self.refines:
            learnables += [DATA_WEIGHT, VARIANCE_WEIGHT, MESSAGE_WEIGHT, DECODED_WEIGHT]
        if extras.interferers:
            learnables += [INTERFERENCE_WEIGHT, CELL_WEIGHT]
        if extras.interferers == AUTO:
            learnables += [PILOT_THRESHOLD, INTERFERER_THRESHOLD]
        if extras.spoiled:
            learnables += [PILOT_TOLL, SPOILED_TOLL]
        return [each for each in learnables if self.refines or each.used_by != "forward"]

    def expansion(self, given: Observation) -> Expansion:
        """U of h = U g, for the observation's layout."""
        return self._expansions_for(given).usual()

    def _expansions_for(self, given: Observation) -> Expansions:
        layout = required_pilots(type(self).__name__, given).layout
        caches = self._expansions, self._fine_expansions
        return Expansions(*caches, self.prior, layout, given.received)

    def start(
        self,
        given: Observation,
        *,
        prior_profile: Tensor | None = None,
        prior_weight: Tensor | float = 1.0,
        pilot_threshold: Tensor | float = 1.0,
        pilot_toll: Tensor | float = 1.0,
    ) -> Observation:
        """The estimate from the pilots alone."""
        if required_pilots(type(self).__name__, given).knows_channel:
            return NoiseEM().start(given) if given.noise_var is None else given
        estimate = FirstEstimate(
            given,
            self._expansions_for(given),
            self._choices(),
            Factors(threshold=pilot_threshold, toll=pilot_toll),
            prior_weight=self.prior_weight * prior_weight,
            profile=prior_profile,
        )
        with full_precision(given.received.device):
            return estimate.run()

    def rival(self, current: Observation, user: int) -> Rival | None:
        if current.offsets is None or not has_values(current.received):
            return None
        groups = groups_of(current)
        with full_precision(current.received.device):
            rivals = [self._rival(group.observation, user) for group in groups]
        return joined_rivals(current, groups, rivals)

    def _rival(self, current: Observation, user: int) -> Rival | None:
        users = users_of(current.belief)
        if users.ramps is None:
            return None
        expansion = self._expansions_for(current).of(users)
        assert isinstance(expansion, GridExpansion)
        found = aliased(current, users, expansion, user)
        if found is None:
            return None
        frames, fit = found
        part = fit.observation
        if not isinstance(part.belief, DisturbedBelief):
            return Rival(frames, fit.as_observation(part))
        other = result.as_observation(expansion, part, part.belief._replace(users=fit.belief))
        return Rival(frames, other.replace(noise_shape=part.noise_shape))

    def for_detection(
        self,
        current: Observation,
        *,
        error_weight: Tensor | None = None,
        interference_weight: Tensor | None = None,
    ) -> Observation:
        shape = current.noise_shape
        if shape is not None and interference_weight is not None:
            weighted = shape.interferers * interference_weight.sqrt()
            current = current.replace(noise_shape=shape._replace(interferers=weighted))
        return current.with_error_as_noise(error_weight)

    def for_decoding(self, extrinsic: Tensor, message: Tensor, decoded: Tensor) -> Tensor:
        if not self._choices().extras.spoiled:
            return extrinsic
        return limited_if_foreign(extrinsic, message, decoded)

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

    def update(
        self,
        given: Observation,
        current: Observation,
        symbols: SoftSymbols,
        *,
        data_weight: Tensor | None = None,
        variance_weight: Tensor | float = 1.0,
        interferer_threshold: Tensor | float = 1.0,
        spoiled_toll: Tensor | float = 1.0,
        cell_weight: Tensor | float = 1.0,
    ) -> Observation:
        if required_pilots(type(self).__name__, given).knows_channel:
            return NoiseEM()(given, current, symbols) if given.noise_var is None else current
        factors = Factors(interferer_threshold, spoiled_toll, cell_weight, data_weight)
        estimate = NextEstimate(given, self._expansions_for(given), self._choices(), factors)
        return estimate.run(current, symbols.mean, symbols.variance * variance_weight)

    def channel_on_grid(self, current: Observation) -> Tensor:
        known = super().channel_on_grid(current)
        if not isinstance(current.belief, ChannelBelief | DisturbedBelief | MixedBelief):
            return known
        assert isinstance(current.layout, OFDMGrid)
        groups = groups_of(current)
        whole = in_order(groups, [self._believed_channel(group.observation) for group in groups])
        return whole.where(current.layout.mask.to(whole.device), known)

    def _believed_channel(self, current: Observation) -> Tensor:
        users = users_of(current.belief)
        expansion = self._expansions_for(current).of(users)
        assert isinstance(expansion, GridExpansion)
        coefficients = users.noise.turned_back(users.posterior.mean) * users.unit.view(-1, 1, 1, 1)
        if isinstance(current.belief, DisturbedBelief):
            coefficients = coefficients * current.belief.antennas.sqrt()[:, None, :, None]
        return expansion.whole_channel(coefficients, users.ramps)

    def misfits(self, current: Observation, symbols: SoftSymbols) -> Tensor:
        has_belief = isinstance(current.belief, ChannelBelief | DisturbedBelief | MixedBelief)
        if not (has_belief and current.uncertainty and isinstance(current.layout, OFDMGrid)):
            return super().misfits(current, symbols)
        return contradicts_data(current, symbols)

    def divergence(self, given: Observation, current: Observation) -> Tensor:
        """KL(belief || prior), the cost of adapting the prior, and E -log p(pilots' samples)."""
        if given.knows_channel:
            return super().divergence(given, current)
        groups = groups_of(current)
        total = in_order(groups, [self._divergence(given, group.observation) for group in groups])
        return total if given.received.is_complex() else total / 2

    def _divergence(self, given: Observation, current: Observation) -> Tensor:
        belief = users_of(current.belief)
        expansion = self._expansions_for(given).of(belief)
        level = stated_level(current, belief.unit)
        total = prior_divergence(belief, adapt=self.adapt)
        if isinstance(current.belief, DisturbedBelief):
            assert isinstance(expansion, GridExpansion)
            return total + result.disturbed_energy(expansion, current.belief, level)
        return total + pilot_energy(expansion, belief, level)

    def working_values(self, size: FrameSize) -> float:
        """The channel a few times over, and a matrix for each antenna and band."""
        antennas = size.chips if NOISE_MODELS[self.noise].differs_by_antenna else 1
        matrices = antennas * -(-size.symbols // 1000)
        return 12 * size.chips * size.users * size.symbols + 8 * matrices * (30 * size.users) ** 2

    def extra_repr(self) -> str:
        return f"adapt={self.adapt}, noise={self.noise!r}"


class PilotLMMSE(ChannelEM):
    """The estimate that `ChannelEM` starts from, which the data never refine.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> grid = vfem.OFDMGrid.comb(users=1, subcarriers=12)
        >>> seen = grid.observe(0.5j * grid.place(torch.ones(1, 1, 144)), noise_var=1e-3)
        >>> bool((vfem.PilotLMMSE().start(seen).signatures - 0.5j).abs().max() < 0.05)
        True
    """

    refines = False

    def update(
        self, given: Observation, current: Observation, *_: object, **__: object
    ) -> Observation:
        return current


def _forget_expansion(step: ChannelEM, _: object) -> None:
    step._expansions.clear()
    step._fine_expansions.clear()
