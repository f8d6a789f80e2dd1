"""The Gaussian SISO detector."""

from torch import Tensor

from ..channel.model import LinearModel
from ..kernels.serial.op import serial_cavities
from .base import Detector
from .beliefs import gaussian_energy, symbol_moments
from .protocol import Belief, Request, UserPass


class GaussianSISO(Detector):
    """Soft interference cancellation with MMSE filtering, from a Gaussian belief.

    With H = S A and the priors' means b and variances W, the belief Q = N(mu, Sigma) of least free
    energy has Sigma = inv(H'H / s2 + inv(W)) and mu = b + Sigma H'(r - H b) / s2. For BPSK

        extrinsic_k = 2 mu_k / Sigma_kk - 2 b_k / W_kk,        [B, K, T*m]

    and QAM demaps the same quotient Q(b_k) / p(b_k). The free energy is -log N(r; Hb, HWH' + s2 I),
    [B]. With taps it is the exact block MMSE equaliser, in time linear in the frame length.

    Args:
        modulation: "bpsk", "qpsk", "16qam", "64qam" or "256qam".
        backend: "tensor", "numba", or "auto" for Numba on a CPU.

    >>> import torch, unfolded_vfem as vfem
    >>> seen = vfem.Observation(torch.tensor([[0.5, -1.0]]), torch.ones(1, 1), noise_var=0.5)
    >>> GaussianSISO()(seen).extrinsic
    tensor([[[ 2.0000, -4.0000]]])
    """

    ignores_own_prior = True

    def prior_moments(self, bits: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = symbol_moments(self.scheme, bits, self.backend)
        if self.scheme.parts == 2:  # a circular Gaussian: both parts share their mean variance
            pairs = variance.unflatten(1, (-1, 2))
            variance = ((pairs[:, :, :1] + pairs[:, :, 1:]) / 2).expand(pairs.shape).flatten(1, 2)
        return mean, variance

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        bits = self.scheme.by_dimension(prior)
        mean, variance = self.prior_moments(bits)
        cavity = model.cavity(mean, variance, self.backend)
        extrinsic = self.scheme.by_user(self.scheme.demap(cavity[0], cavity[1], bits))
        energies = (gaussian_energy(model, mean, variance, *cavity),) if request.energy else ()
        return Belief(extrinsic, energies)

    def user_pass(self, model: LinearModel, prior: Tensor, request: Request) -> UserPass | None:
        return None if model.has_memory else _RankOnePass(self, model, prior, request)


class _RankOnePass:
    """Folds each user's new prior into one factorisation, for O(K^3) a symbol in all."""

    def __init__(
        self, detector: GaussianSISO, model: LinearModel, prior: Tensor, request: Request
    ) -> None:
        self.detector, self.prior = detector, prior
        moments = self.detector.prior_moments(model.modulation.by_dimension(prior))
        inputs = model.channel, model.received, *moments
        self.cavities = serial_cavities(
            *inputs, backend=detector.backend, learning=request.learning
        )

    def detect(self, user: int) -> Tensor:
        scheme = self.detector.scheme
        bits = scheme.by_dimension(self.prior.narrow(1, user, 1))
        return scheme.by_user(scheme.demap(*self.cavities.cavity(scheme.parts), bits))

    def update(self, user: int, prior: Tensor) -> None:
        mean, variance = self.detector.prior_moments(self.detector.scheme.by_dimension(prior))
        for part in range(self.detector.scheme.parts):
            self.cavities.update(mean[:, part], variance[:, part])
