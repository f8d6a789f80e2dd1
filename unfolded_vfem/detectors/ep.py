"""Expectation propagation."""

import torch
from torch import Tensor

from ..channel.model import LinearModel
from ..channel.modulation import bit_planes
from ..kernels.elementwise.op import soft_bits
from ..kernels.limits import variance_floor
from ..kernels.marginals import pattern_weights, relative_weights
from ..limits import MAX_ITERATIONS
from ..messages import count_within
from .base import Detector
from .beliefs import factorised_energy, symbol_moments
from .protocol import Belief, Request

_WIDEST_SITE = 20.0  # stands in for the negative variances that exact moment matching can ask for


class EP(Detector):
    """Expectation propagation with priors: `GaussianSISO` whose Gaussian priors are refitted.

    Each real dimension has a Gaussian site, at first with the moments of its prior. A sweep finds
    the cavity q(x_k) = Q(x_k) / site_k(x_k), and sets the site so that the moments of Q(x_k) become

        (1 - damping) * moments of q(x_k) prior(x_k)  +  damping * its present moments.

    The last cavity is demapped to the extrinsic LLRs [B, K, T*m]. The free energy [B] is that of
    `DiscreteSISO` at the posterior bit means; EP does not descend it.

    Args:
        sweeps: the number of site updates. Each costs one more Gaussian solve.
        damping: in (0, 1).
    """

    def __init__(
        self,
        modulation: str = "bpsk",
        backend: str = "auto",
        *,
        sweeps: int = 3,
        damping: float = 0.5,
    ) -> None:
        super().__init__(modulation, backend)
        self.sweeps = count_within("sweeps", sweeps, 1, MAX_ITERATIONS)
        if not 0 < damping < 1:
            raise ValueError(f"damping must lie between 0 and 1, got {damping}")
        self.damping = float(damping)

    def knobs(self, iteration: int) -> dict[str, int]:
        return dict.fromkeys(("sweep_temperature", "site_damping"), self.sweeps)

    def _tilted(self, shift: Tensor, precision: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The moments of cavity times prior. A PAM `prior` is the log-weights of its levels."""
        if self.scheme.depth == 1:
            posterior = prior + self.scheme.demap(shift, precision, prior)
            return symbol_moments(self.scheme, posterior, self.backend)
        weights = relative_weights(self.scheme.level_metric(shift, precision) + prior, 0)[0]
        levels, total = self.scheme.levels(shift), weights.sum(0)
        mean = (levels.mT @ weights) / total
        variance = (weights * (levels - mean).square()).sum(0) / total
        return mean.view(shift.shape), variance.view(shift.shape)

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        bits, knobs, energies = self.scheme.by_dimension(prior), request.knobs, []
        mean, variance = symbol_moments(self.scheme, bits, self.backend)
        weights = bits if self.scheme.depth == 1 else pattern_weights(bit_planes(bits))
        for sweep in range(self.sweeps + 1):
            shift, precision, _ = model.cavity(mean, variance, self.backend)
            if sweep == self.sweeps or request.trace:
                extrinsic = self.scheme.demap(shift, precision, bits)
                if request.energy:
                    energies.append(factorised_energy(model, soft_bits(bits + extrinsic)[0], bits))
            if sweep == self.sweeps:
                break
            damping: Tensor | float = self.damping
            if "site_damping" in knobs:  # a factor on the odds, so any value stays inside (0, 1)
                factor = knobs["site_damping"][sweep]
                damping = self.damping * factor / (1 + self.damping * (factor - 1))
            sharp = 1 / knobs["sweep_temperature"][sweep] if "sweep_temperature" in knobs else 1.0
            target_mean, target_variance = self._tilted(shift * sharp, precision * sharp, weights)
            held = damping / (1 + variance * precision)
            mean = (1 - damping) * target_mean + held * (mean + variance * shift)
            marginal = (1 - damping) * target_variance + held * variance
            room = (1 - damping) * (
                1 - target_variance * precision
            ) + held  # 1 - marginal * precision
            room = torch.maximum(room, marginal / _WIDEST_SITE).clamp(
                min=variance_floor(room.dtype)
            )
            variance = marginal / room
            mean = mean + variance * (precision * mean - shift)
        return Belief(self.scheme.by_user(extrinsic), tuple(energies))
