"""Expectation propagation."""

import torch
from torch import Tensor

from ..channel.model import LinearModel
from ..channel.modulation import NameOrPoints
from ..kernels.gaussian.op import detect_fused
from ..kernels.mapping.op import demap, refit_sites, symbol_moments
from ..parts.learnable import Learnable, factor
from ..support.limits import MAX_ITERATIONS
from ..support.messages import count_within
from .base import Detector
from .beliefs import posterior_energy
from .protocol import Belief, Request

SWEEP_TEMPERATURE = factor("sweep_temperature", "temperature", used_by="detect")
SITE_DAMPING = factor("site_damping", "damping", used_by="detect")


class EP(Detector):
    """Expectation propagation with priors: `GaussianSISO` whose Gaussian priors are refitted.

    Each real dimension has a Gaussian site, at first with the moments of its prior. A sweep finds
    the cavity q(x_k) = Q(x_k) / site_k(x_k), and sets the site so that the moments of Q(x_k) become

        (1 - damping) * moments of q(x_k) prior(x_k)  +  damping * its present moments.

    The last cavity is demapped to the extrinsic LLRs [B, K, T*m]. The free energy [B] is that of
    `DiscreteSISO` at the posterior bit means; EP does not descend it. In a constellation that
    is not square, a symbol's two sites share their variance.

    Args:
        sweeps: the number of site updates. Each costs one more Gaussian solve.
        damping: in (0, 1).
    """

    takes_any_points = True

    def __init__(
        self,
        modulation: NameOrPoints = "bpsk",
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

    def learnables(self, iteration: int) -> list[Learnable]:
        return [SWEEP_TEMPERATURE.for_each(self.sweeps), SITE_DAMPING.for_each(self.sweeps)]

    def _steps(self, request: Request, like: Tensor) -> Tensor:
        """A row of (damping, 1 / temperature) for each sweep."""
        ones = like.new_ones(self.sweeps)
        odds = request.learned.get(SITE_DAMPING.name, ones)  # so any value stays inside (0, 1)
        damping = self.damping * odds / (1 + self.damping * (odds - 1))
        temperature = request.learned.get(SWEEP_TEMPERATURE.name, ones)
        return torch.stack([damping, 1 / temperature], 1)

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        steps = self._steps(request, prior)
        energies = []
        if not (model.has_memory or request.trace):
            fused = detect_fused(
                self.scheme, *model.equations(), prior, steps, backend=self.backend
            )
            if fused is not None:
                last = [posterior_energy(model, prior + fused, prior)] if request.energy else []
                return Belief(fused, tuple(last))
        site = symbol_moments(self.scheme, prior, self.backend)
        for step in (*steps.unbind(), None):
            shift, precision, _ = model.cavity(*site)
            if step is None or request.trace:
                extrinsic = demap(self.scheme, shift, precision, prior, self.backend)
                if request.energy:
                    energies.append(posterior_energy(model, prior + extrinsic, prior))
            if step is not None:
                site = refit_sites(
                    self.scheme, prior, (shift, precision, *site), step, self.backend
                )
        return Belief(extrinsic, tuple(energies))
