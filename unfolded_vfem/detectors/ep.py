"""Expectation propagation."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from ..channel.model import LinearModel
from ..channel.modulation import NameOrPoints
from ..channel.observation import Observation
from ..kernels.constants import constant
from ..kernels.gaussian.op import Sweeps
from ..kernels.mapping.op import demap, refit_sites, symbol_moments
from ..kernels.mapping.sites import DAMPINGS
from ..parts.learnable import Learnable, factor
from ..support.limits import MAX_ITERATIONS
from ..support.messages import count_within, one_of
from .base import Detector
from .beliefs import belief_after
from .denoiser import Sweep, denoise
from .despreading import despread
from .protocol import Belief, Request

SWEEP_TEMPERATURE = factor("sweep_temperature", "temperature", used_by="detect")
SITE_DAMPING = factor("site_damping", "damping", used_by="detect")


class EP(Detector):
    """Expectation propagation with priors: `GaussianSISO` whose Gaussian priors are refitted.

    Each real dimension has a Gaussian site, at first with the moments of its prior. A sweep finds
    the cavity q(x_k) = Q(x_k) / site_k(x_k), and moves the site so that Q(x_k) comes closer to the
    moments of q(x_k) prior(x_k).

    The last cavity is demapped to the extrinsic LLRs [B, K, T*m]. The free energy [B] is that of
    `DiscreteSISO` at the posterior bit means; EP does not descend it. In a constellation that
    is not square, a symbol's two sites share their variance. With transform precoding, so do all
    sites of a user's OFDM symbol.

    Args:
        sweeps: the number of site updates. Each costs one more Gaussian solve, and makes the LLRs
            more overconfident.
        damping: the share of the old value that an update keeps, in (0, 1).
        damps: "moments" blends the mean and variance of Q(x_k). "sites" blends the site's natural
            parameters, and leaves a site alone if its new precision would be negative. With 10
            sweeps and a damping of 0.9, that is EP as published.
        denoiser: a module from a `Sweep` to log q at each point, [B, G, T, P], which replaces
            the cavity's. It may return that with a memory, which its next `Sweep` then holds.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> channel = torch.tensor([[1.0, 0.5], [0.0, 1.0]])
        >>> seen = vfem.Observation(channel @ torch.tensor([[1.0], [-1.0]]), channel, noise_var=0.5)
        >>> vfem.EP()(seen).extrinsic.flatten().round(decimals=2)
        tensor([ 3.7100, -4.5300])
    """

    takes_any_points = True

    def __init__(
        self,
        modulation: NameOrPoints = "bpsk",
        backend: str = "auto",
        *,
        sweeps: int = 3,
        damping: float = 0.5,
        damps: str = "moments",
        denoiser: nn.Module | None = None,
    ) -> None:
        super().__init__(modulation, backend)
        self.sweeps = count_within("sweeps", sweeps, 1, MAX_ITERATIONS)
        if not 0 < damping < 1:
            raise ValueError(f"damping must lie between 0 and 1, got {damping}")
        self.damping = float(damping)
        self.damps = one_of("damps", damps, DAMPINGS)
        if not (denoiser is None or isinstance(denoiser, nn.Module)):
            raise TypeError(f"the denoiser must be an nn.Module instance, got {denoiser!r}")
        self.denoiser = denoiser

    def learnables(self, iteration: int) -> list[Learnable]:
        return [SWEEP_TEMPERATURE.for_each(self.sweeps), SITE_DAMPING.for_each(self.sweeps)]

    def _steps(self, request: Request, like: Tensor) -> Tensor:
        """A row of (damping, 1 / temperature) for each sweep."""
        if not request.learned:
            return constant(((self.damping, 1.0),) * self.sweeps, like)
        ones = like.new_ones(self.sweeps)
        odds = request.learned.get(SITE_DAMPING.name, ones)  # so any value stays inside (0, 1)
        damping = self.damping * odds / (1 + self.damping * (odds - 1))
        temperature = request.learned.get(SWEEP_TEMPERATURE.name, ones)
        return torch.stack([damping, 1 / temperature], 1)

    def despread(self, model: LinearModel, prior: Tensor, request: Request) -> Observation:
        return despread(model, prior, self._steps(request, prior))

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        steps = self._steps(request, prior)
        if self.denoiser is not None:
            sweeps = self._denoised_sweeps(self.denoiser, model, prior, steps, trace=request.trace)
            return belief_after(sweeps, model, prior, request)
        if not request.trace:
            fused = model.fused_extrinsic(prior, Sweeps(steps, self.damps))
            if fused is not None:
                return belief_after([fused], model, prior, request)
            # Sweeps change nothing for one user, but their learned values must get a gradient.
            if model.is_one_symbol and not (request.learned and torch.is_grad_enabled()):
                alone = demap(self.scheme, *model.matched_cavity(), prior, self.backend)
                return belief_after([alone], model, prior, request)
        sweeps = self._plain_sweeps(model, prior, steps, trace=request.trace)
        return belief_after(sweeps, model, prior, request)

    def _plain_sweeps(
        self, model: LinearModel, prior: Tensor, steps: Tensor, *, trace: bool
    ) -> Iterator[Tensor]:
        """The extrinsic LLRs of the last cavity, or with `trace` of each."""
        site = symbol_moments(self.scheme, prior, self.backend)
        for step in (*steps.unbind(), None):
            shift, precision, _ = model.cavity(*site)
            if step is None or trace:
                yield demap(self.scheme, shift, precision, prior, self.backend)
            if step is not None:
                rows = shift, precision, *site
                site = refit_sites(
                    self.scheme, prior, rows, step, damps=self.damps, backend=self.backend
                )

    def _denoised_sweeps(
        self, denoiser: nn.Module, model: LinearModel, prior: Tensor, steps: Tensor, *, trace: bool
    ) -> Iterator[Tensor]:
        """The same, with the denoiser's likelihood in place of each cavity's."""
        site = symbol_moments(self.scheme, prior, self.backend)
        memory = None
        for index, step in enumerate((*steps.unbind(), None)):
            cavity = model.cavity(*site)
            log_likelihood, memory = denoise(denoiser, Sweep(index, model, prior, cavity, memory))
            if step is None or trace:
                yield self.scheme.extrinsic_given(log_likelihood, prior)
            if step is not None:
                damping, sharp = step.unbind()
                target = self.scheme.moments_given(log_likelihood * sharp, prior)
                site = DAMPINGS[self.damps](target, (cavity.shift, cavity.precision), site, damping)
