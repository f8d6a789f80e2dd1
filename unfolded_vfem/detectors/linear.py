"""The linear detectors and their interference-cancellation forms. All of them ignore priors."""

import math

import torch
from torch import Tensor

from ..channel.model import LinearModel
from ..kernels.gaussian.tensor import invert_positive
from ..kernels.mapping.op import demap
from ..kernels.mapping.tensor import Square
from ..kernels.products.tensor import multiply
from ..support.limits import MAX_ITERATIONS
from ..support.messages import count_within, one_of
from .base import Detector
from .beliefs import gaussian_energy
from .protocol import Belief, Energy, Request

TARGETS = ("mmse", "decorrelator")


class _Linear(Detector):
    scheme: Square
    handles_memory = False
    uses_priors = False
    ignores_own_prior = True
    target = "mmse"

    @property
    def prior_precision(self) -> float:
        """Of one real dimension; zero for the decorrelator's flat prior."""
        return float(self.scheme.parts) if self.target == "mmse" else 0.0

    def llrs(self, shift: Tensor, precision: Tensor, prior: Tensor) -> Tensor:
        return demap(self.scheme, shift, precision, torch.zeros_like(prior), self.backend)

    def energy(self, model: LinearModel, mean: Tensor, log_det: Tensor | None = None) -> Energy:
        """Of N(mean, Sigma), with the best diagonal Sigma unless log det inv(Sigma) is given."""
        precision = self.prior_precision
        power = model.power().expand_as(mean)
        inverse = (power + precision).clamp(min=1e-12)
        misfit = model.misfit(mean, 1 / inverse)
        by_symbol = inverse.log() if log_det is None else log_det.expand(-1, -1, model.times)
        log_det = by_symbol.sum((1, 2))
        normaliser = math.log(precision) if precision else math.log(2 * math.pi)
        rest = (precision * (mean * mean + 1 / inverse) - 1 - normaliser).sum((1, 2))
        return Energy(misfit, (rest + log_det) / 2)


class MatchedFilter(_Linear):
    """symbols_k = h_k'r / |h_k|^2, [B, K, T], with h_k = A_k s_k.

    Its extrinsic LLRs [B, K, T*m] treat the other users as Gaussian noise. Its free energy [B] is
    that of a Gaussian belief at this estimate, in the model of `MMSE`.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> channel = torch.tensor([[1.0, 0.5], [0.0, 1.0]])
        >>> seen = vfem.Observation(channel @ torch.tensor([[1.0], [-1.0]]), channel, noise_var=0.5)
        >>> vfem.MatchedFilter()(seen).symbols.flatten().round(decimals=2)
        tensor([ 0.5000, -0.6000])
    """

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        coupling, matched = model.coupling()
        power = model.power().clamp(min=1e-12)
        trust = power / (power + coupling.square().sum(2) / self.scheme.parts)
        mean = matched / power
        energies = (self.energy(model, mean),) if request.energy else ()
        return Belief(self.llrs(matched * trust, power * trust, prior), energies, estimate=mean)


class Decorrelator(_Linear):
    """symbols = inv(H'H) H'r, [B, K, T]: the mean of the belief under the flat prior p(b) = 1.

    Its extrinsic LLRs [B, K, T*m] use the variances s2 inv(H'H)_kk, so users that cannot be
    separated get LLRs near zero. The free energy [B] is -log of the integral of p(r | b).

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> channel = torch.tensor([[1.0, 0.5], [0.0, 1.0]])
        >>> seen = vfem.Observation(channel @ torch.tensor([[1.0], [-1.0]]), channel, noise_var=0.5)
        >>> vfem.Decorrelator()(seen).symbols.flatten().round(decimals=2)
        tensor([ 1., -1.])
    """

    target = "decorrelator"

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        gram, matched = model.equations()
        dtype = prior.dtype
        loading = torch.diag_embed((gram.diagonal(0, 1, 2) + 1) * 1e-12)
        covariance, log_det = invert_positive(gram.movedim(-1, 1) + loading)
        mean = multiply(covariance.movedim(1, -1), matched).to(dtype)
        precision = (1 / covariance.diagonal(0, -2, -1)).mT.to(dtype)
        energies = (self.energy(model, mean, log_det[:, None].to(dtype)),) if request.energy else ()
        return Belief(self.llrs(mean * precision, precision, prior), energies, estimate=mean)


class MMSE(_Linear):
    """symbols = inv(H'H + s2 I) H'r, [B, K, T]: the mean of the belief under the prior N(0, I).

    Its extrinsic LLRs [B, K, T*m] and free energy [B] are those of `GaussianSISO` without priors.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> channel = torch.tensor([[1.0, 0.5], [0.0, 1.0]])
        >>> seen = vfem.Observation(channel @ torch.tensor([[1.0], [-1.0]]), channel, noise_var=0.5)
        >>> vfem.MMSE()(seen).symbols.flatten().round(decimals=2)
        tensor([ 0.5300, -0.5800])
    """

    handles_memory = True

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        zero = prior.new_zeros(prior.shape[0], model.dims, model.times)
        variance = zero + 1 / self.prior_precision
        cavity = model.cavity(zero, variance)
        energies = (gaussian_energy(model, zero, variance, cavity),) if request.energy else ()
        mean = cavity.shift / (cavity.precision + self.prior_precision)
        return Belief(self.llrs(cavity.shift, cavity.precision, prior), energies, estimate=mean)


class PIC(_Linear):
    """Parallel interference cancellation: Jacobi iterations, from zero, of

        symbols_k = h_k'(r - sum_(j != k) h_j symbols_j) / (|h_k|^2 + s2),        [B, K, T]

    Its extrinsic LLRs [B, K, T*m] take the cancellation as perfect. Its free energy [B] is that of
    a Gaussian belief with these means and diagonal covariance, and may rise.

    Args:
        target: "mmse", or "decorrelator" to leave out s2 and use a flat prior.
        clip: keep each estimate within the constellation's outermost levels.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> channel = torch.tensor([[1.0, 0.5], [0.0, 1.0]])
        >>> seen = vfem.Observation(channel @ torch.tensor([[1.0], [-1.0]]), channel, noise_var=0.5)
        >>> vfem.PIC(sweeps=2)(seen).symbols.flatten().round(decimals=2)
        tensor([ 0.4800, -0.5200])
    """

    def __init__(
        self, modulation: str = "bpsk", *, sweeps: int = 6, target: str = "mmse", clip: bool = False
    ) -> None:
        super().__init__(modulation)
        self.sweeps = count_within("sweeps", sweeps, 1, MAX_ITERATIONS)
        self.target = one_of("target", target, TARGETS)
        self.clip = clip

    def solve(self, field: Tensor, power: Tensor) -> Tensor:
        # Unclipped Jacobi iterations diverge under heavy load; a far bound keeps them finite.
        edge = ((1 << self.scheme.depth) - 1) * self.scheme.scale if self.clip else 1e6
        return (field / (power + self.prior_precision).clamp(min=1e-12)).clamp(-edge, edge)

    def sweep(self, model: LinearModel, mean: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
        """The new means, and the cancelled matched-filter outputs they came from."""
        coupling, matched = model.coupling()
        field = matched - multiply(coupling, mean)
        return self.solve(field, power), field

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        mean = field = torch.zeros_like(model.coupling()[1])
        power = model.power()
        energies = []
        for sweep in range(self.sweeps):
            mean, field = self.sweep(model, mean, power)
            if request.energy and (request.trace or sweep == self.sweeps - 1):
                energies.append(self.energy(model, mean))
        return Belief(self.llrs(field, power, prior), tuple(energies), estimate=mean)


class SIC(PIC):
    """Successive interference cancellation: the update of `PIC`, one user at a time.

    This is coordinate descent, so the free energy [B] never rises, and without `clip` the `symbols`
    [B, K, T] converge to those of the `target`. Its LLRs [B, K, T*m] are extrinsic.

    Args:
        order: "cyclic", or "gauss-southwell" to update, K times a sweep, the user that moves most.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> channel = torch.tensor([[1.0, 0.5], [0.0, 1.0]])
        >>> seen = vfem.Observation(channel @ torch.tensor([[1.0], [-1.0]]), channel, noise_var=0.5)
        >>> vfem.SIC(sweeps=2)(seen).symbols.flatten().round(decimals=2)
        tensor([ 0.5100, -0.5700])
    """

    def __init__(
        self,
        modulation: str = "bpsk",
        *,
        sweeps: int = 6,
        target: str = "mmse",
        clip: bool = False,
        order: str = "cyclic",
    ) -> None:
        super().__init__(modulation, sweeps=sweeps, target=target, clip=clip)
        self.order = one_of("order", order, ("cyclic", "gauss-southwell"))

    def sweep(self, model: LinearModel, mean: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
        coupling, matched = model.coupling()
        if self.order == "cyclic":
            means = list(mean.unbind(1))
            fields = []
            for dim in range(model.dims):
                fields.append(matched[:, dim] - (coupling[:, dim] * torch.stack(means, 1)).sum(1))
                means[dim] = self.solve(fields[-1], power[:, dim])
            return torch.stack(means, 1), torch.stack(fields, 1)
        for _ in range(model.dims):
            best = super().sweep(model, mean, power)[0]
            chosen = (best - mean).abs().argmax(1, keepdim=True)
            mean = mean.scatter(1, chosen, best.gather(1, chosen))
        return mean, matched - multiply(coupling, mean)
