"""The M step of a channel that is known only through pilots and data."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...channel.grid import OFDMGrid
from ...channel.observation import Observation
from ...channel.records import Pilots
from ...channel.size import FrameSize
from ...kernels.precision import full_precision
from ...support.messages import one_of
from ..base import MStep, SoftSymbols
from ..moments import power
from ..noise import NoiseEM
from .channel_belief import ChannelBelief, pilot_evidence, unit_of, with_belief, with_shaped_noise
from .expansion import Expansion
from .gaussian_belief import Evidence, Posterior, Prior, inner, trace
from .grid_expansion import GridExpansion
from .noise_models import NOISE_MODELS, SHAPED, Noise
from .prior import ChannelPrior
from .tap_expansion import TapExpansion

_ROUNDS = 4  # on the pilots alone, each a solve and then an update of the prior and the noise
_LEAST_POWER = 1e-8  # of a silent user, in a frame's own units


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
    as more noise. docs/ofdm.md has the derivation. An observation that knows its channel is left
    as it is.

    Args:
        prior: by default `ChannelPrior.generic(grid)`, or equally strong taps for a `Preamble`.
        adapt: fit each P_k within the frame, in which the prior counts as `prior_weight` antennas.
        noise: "auto" raises a given noise as far as the pilots show it to be too low, as where a
            channel lies outside the prior, and is "white" if none is given. "given" trusts it.
            These estimate it: "white"; "antennas", for each antenna; "blocks", for each antenna
            and 12 subcarriers; "covariance", across the antennas.
        power: each user's E |h|^2, summed over any taps. By default the pilots say.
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
        self._prepared: Any = None
        self.register_load_state_dict_post_hook(_forget_expansion)

    def knobs(self, iteration: int) -> list[str]:
        """The values that a receiver can learn. `start` gets those of the prior."""
        of_start = ["prior_profile", *["prior_weight"] * self.adapt, "error_weight"]
        return [*of_start, "data_weight", "variance_weight", "message_weight", "decoded_weight"]

    def expansion(self, given: Observation) -> Expansion:
        """The last one is kept, both on the CPU and on the samples' device."""
        like = given.received
        prepared = self._prepared
        key = given.layout, self.prior, like.dtype, like.shape[-1]
        edits = _edits_of(self.prior)
        with torch.inference_mode(False), torch.no_grad():  # or training could not use it
            if prepared is None or prepared[0] != (key, edits):
                self._prepared = prepared = (key, edits), {torch.device("cpu"): _expanded(*key)}
            by_device = prepared[1]
            if like.device not in by_device:
                by_device[like.device] = by_device[torch.device("cpu")].to(like.device)
        return by_device[like.device]

    def _model(self, given: Observation) -> str:
        if self.noise == "given" and given.noise_var is None:
            raise ValueError("noise='given' needs a noise_var or a noise_cov")
        return "white" if self.noise == "auto" and given.noise_var is None else self.noise

    def start(  # type: ignore[override]
        self, given: Observation, *, prior_profile: Any = None, prior_weight: Any = 1.0
    ) -> Observation:
        required_pilots(type(self).__name__, given)
        if given.knows_channel:
            return NoiseEM().start(given) if given.noise_var is None else given
        with full_precision(given.received.device):
            return self._from_pilots(given, prior_profile, prior_weight)

    def _from_pilots(self, given: Observation, profile: Any, prior_weight: Any) -> Observation:
        expansion = self.expansion(given)
        model = self._model(given)
        unit = unit_of(given)
        samples = expansion.spread_out(given.received, given.pilot_received)
        samples = samples * unit.reciprocal().view(-1, 1, 1, 1)
        current = given
        if model not in ("auto", "given"):
            blank = {"noise_correlation": None, "pilot_noise": None}
            current = given.replace(noise_var=0.1 * unit * unit, **blank)
        noise = Noise.of(current, expansion, unit)
        stated = noise.level
        shape = expansion.covariance
        if profile is not None:
            gains = (expansion.knots @ profile / 2).exp()
            shape = shape * gains * gains.unsqueeze(-1)
        powers = self._first_powers(expansion, samples, unit)
        prior = centre = Prior.of(powers[..., None, None] * shape)
        evidence = pilot_evidence(expansion, samples, noise)
        weight = torch.zeros_like(unit) + self.prior_weight * prior_weight
        count = samples.shape[2] * expansion.is_pilot.sum()
        for turn in range(_ROUNDS):
            # What the kept eigenvectors leave out is noise too.
            least = expansion.dropped * powers.sum(1) + 100 * torch.finfo(unit.dtype).eps
            least = least.detach() if model != "auto" else torch.maximum(least.detach(), stated)
            if model != "given":
                noise = noise._replace(level=torch.maximum(noise.level, least))
            posterior = Posterior.of(evidence, prior, noise.level)
            belief = ChannelBelief(unit, samples, centre, weight, least, noise, prior, posterior)
            if turn == _ROUNDS - 1:
                break
            if model in SHAPED and turn:
                zeros = torch.zeros_like(expansion.pilots.real[None])
                symbols = expansion.pilots[None], zeros
                current = with_shaped_noise(
                    model, current, belief, expansion, symbols, expansion.is_pilot
                )
                noise = Noise.of(current, expansion, unit)
                evidence = pilot_evidence(expansion, samples, noise)
            elif model != "given" and (model != "auto" or turn == _ROUNDS - 2):
                # MacKay's update, far quicker than EM's. A stated noise lets the prior adapt first.
                misfit, fitted = posterior.own_residual(evidence, prior, noise.level)
                noise = noise._replace(level=(misfit + noise.level) / (count - fitted + 1))
            if turn == 0 and self.power is None:
                of_means, spread = posterior.scatter()
                expected = (posterior.draws * trace(centre.covariance) - trace(spread)).clamp(
                    min=1e-12
                )
                ratio = (trace(of_means) / expected).clamp(max=1e4)
                powers = (powers * ratio).clamp(min=_LEAST_POWER)
                prior = centre = Prior.of(powers[..., None, None] * shape)
            else:
                prior = self._adapted(belief)
        return with_belief(given, current, belief, expansion)

    def _first_powers(self, expansion: Expansion, samples: Tensor, unit: Tensor) -> Tensor:
        """[B, K], from the energy on each user's pilots."""
        if self.power is not None:
            return (self.power / unit / unit).unsqueeze(-1).expand(-1, expansion.users)
        sent = expansion.of_pilots(power(expansion.pilots)[None] * expansion.is_pilot)[0]
        heard = power(expansion.of_pilots(samples)).mean(2)
        shares = sent / (sent * sent.sum(1, keepdim=True)).sum((0, 2), keepdim=True)
        return torch.einsum("bcp,ckp->bk", heard, shares).clamp(min=_LEAST_POWER)

    def _adapted(self, belief: ChannelBelief) -> Prior:
        if not self.adapt:
            return belief.prior
        of_means, spread = belief.posterior.scatter()
        weight = belief.weight.view(-1, 1, 1, 1)
        total = of_means + spread + weight * belief.centre.covariance
        return Prior.of(total * (belief.posterior.draws + weight).reciprocal())

    def update(
        self,
        given: Observation,
        current: Observation,
        symbols: SoftSymbols,
        *,
        data_weight: Any = None,
        variance_weight: Any = 1.0,
    ) -> Observation:
        if given.knows_channel:
            return NoiseEM()(given, current, symbols) if given.noise_var is None else current
        expansion = self.expansion(given)
        model = self._model(given)
        belief = current.belief
        mean = expansion.spread_out(symbols.mean, None) + expansion.pilots
        variance = expansion.spread_out(symbols.variance * variance_weight, None)
        if model in SHAPED:
            moments = mean, variance
            current = with_shaped_noise(
                model, current, belief, expansion, moments, expansion.is_used
            )
        noise = Noise.of(current, expansion, belief.unit)
        prior = self._adapted(belief)
        weights = noise.weights
        samples = noise.turned(belief.samples)
        if data_weight is not None:
            weights = weights * (data_weight + (1 - data_weight) * expansion.is_pilot)
        weighted = samples * weights
        gram = expansion.gram(mean, variance, weights).unsqueeze(3)
        evidence = Evidence(gram, expansion.project(mean, weighted), samples, weighted)
        posterior = Posterior.of(evidence, prior, noise.level)
        if model == "white":
            misfit, fitted = posterior.own_residual(evidence, prior, noise.level)
            level = (misfit + fitted * noise.level) / (samples.shape[2] * weights.sum((1, 2, 3)))
            noise = noise._replace(level=torch.maximum(level, belief.least_noise))
        belief = belief._replace(noise=noise, prior=prior, posterior=posterior)
        return with_belief(given, current, belief, expansion)

    def divergence(self, given: Observation, current: Observation) -> Tensor:
        """KL(belief || prior), the cost of adapting the prior, and E -log p(pilots' samples)."""
        if given.knows_channel:
            return super().divergence(given, current)
        expansion = self.expansion(given)
        belief = current.belief
        prior = belief.prior
        posterior = belief.posterior
        noise = belief.noise
        total = posterior.divergence(prior)
        if self.adapt:
            log_ratio = prior.log_det - belief.centre.log_det
            size = posterior.mean.shape[-1]
            total = total + belief.weight * (
                inner(prior.precision, belief.centre.covariance) + log_ratio - size
            )
        level = current.sample_noise().mean((1, 2))
        misfit = posterior.misfit(pilot_evidence(expansion, belief.samples, noise))
        parts = 1 + given.received.is_complex()
        counted = expansion.is_pilot
        variances = level.view(-1, 1, 1, 1) / noise.weights.where(counted > 0, 1)
        logs = ((2 * math.pi / parts * variances).log() * counted).sum((1, 2, 3))
        energy = misfit * (belief.unit * belief.unit / level) + posterior.copies * logs
        return (total + energy) * (parts / 2)

    def working_values(self, size: FrameSize) -> float:
        """The channel a few times over, and a matrix for each antenna and band."""
        matrices = (size.chips if self.noise in SHAPED else 1) * -(-size.symbols // 1000)
        return 12 * size.chips * size.users * size.symbols + 8 * matrices * (30 * size.users) ** 2

    def extra_repr(self) -> str:
        return f"adapt={self.adapt}, noise={self.noise!r}"


class PilotLMMSE(ChannelEM):
    """The estimate that `ChannelEM` starts from, which the data never refine."""

    refines = False

    def knobs(self, iteration: int) -> list[str]:
        return ["prior_profile", *["prior_weight"] * self.adapt, "error_weight"]

    def update(self, given: Observation, current: Observation, *_: Any, **__: Any) -> Observation:
        return current


def _edits_of(prior: ChannelPrior | None) -> list[tuple[int, int]]:
    """Changes when one of its tensors is replaced or written to."""
    tensors = () if prior is None else (prior.time, prior.frequency, prior.tolerance)
    versions = [0 if x.is_inference() else x._version for x in tensors]  # private: no public one
    return list(zip(map(id, tensors), versions, strict=True))


def _expanded(
    layout: Any, prior: ChannelPrior | None, dtype: torch.dtype, samples: int
) -> Expansion:
    if isinstance(layout, OFDMGrid):
        return GridExpansion(layout, prior or ChannelPrior.generic(layout), dtype)
    return TapExpansion(layout, prior or ChannelPrior(np.eye(layout.taps)), dtype, samples)


def _forget_expansion(step: ChannelEM, _: Any) -> None:
    step._prepared = None
