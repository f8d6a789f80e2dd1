"""The Gaussian SISO detector."""

import math

from torch import Tensor

from ..channel.model import LinearModel
from ..kernels.gaussian.op import Sweeps
from ..kernels.mapping.op import demap, symbol_moments
from ..kernels.serial.op import serial_cavities
from .base import Detector
from .beliefs import gaussian_energy
from .protocol import Belief, Request, UserPass

_WIDEST_SQUARE = 1.5  # no dimension of a square constellation has a larger variance


class GaussianSISO(Detector):
    """Soft interference cancellation with MMSE filtering, from a Gaussian belief.

    With H = S A and the priors' means b and variances W, the belief Q = N(mu, Sigma) of least free
    energy has Sigma = inv(H'H / s2 + inv(W)) and mu = b + Sigma H'(r - H b) / s2. For BPSK

        extrinsic_k = 2 mu_k / Sigma_kk - 2 b_k / W_kk,        [B, K, T*m]

    and QAM demaps the same quotient Q(b_k) / p(b_k). The free energy is -log N(r; Hb, HWH' + s2 I),
    [B]. With taps it is the exact block MMSE equaliser, in time linear in the frame length.

    Args:
        modulation: "bpsk", "qpsk", "16qam", "64qam" or "256qam", with the labels of 3GPP or with
            "-802.11" appended; "8psk"; or a tensor of 2^m points.
        backend: "tensor", "cpu" for the compiled CPU kernels, or "auto" for those on a CPU.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> channel = torch.tensor([[1.0, 0.5], [0.0, 1.0]])
        >>> seen = vfem.Observation(channel @ torch.tensor([[1.0], [-1.0]]), channel, noise_var=0.5)
        >>> vfem.GaussianSISO()(seen).extrinsic.flatten().round(decimals=2)
        tensor([ 2.8600, -3.6700])
    """

    ignores_own_prior = True
    takes_any_points = True

    def prior_moments(self, prior: Tensor) -> tuple[Tensor, Tensor]:
        return symbol_moments(self.scheme, prior, self.backend, circular=True)

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        if not request.energy:
            fused = model.fused_extrinsic(prior, Sweeps(prior.new_empty(0, 2), is_circular=True))
            if fused is not None:
                return Belief(fused, ())
        mean, variance = self.prior_moments(prior)
        cavity = model.cavity(mean, variance)
        extrinsic = demap(self.scheme, cavity.shift, cavity.precision, prior, self.backend)
        energies = (gaussian_energy(model, mean, variance, cavity),) if request.energy else ()
        return Belief(extrinsic, energies)

    def user_pass(self, model: LinearModel, prior: Tensor, request: Request) -> UserPass | None:
        return None if model.couples_times else _RankOnePass(self, model, prior, request)


class _RankOnePass:
    """Folds each user's new prior into one factorisation, for O(K^3) a symbol in all."""

    def __init__(
        self, detector: GaussianSISO, model: LinearModel, prior: Tensor, request: Request
    ) -> None:
        self.detector = detector
        self.prior = prior
        inputs = *model.equations(), *detector.prior_moments(prior)
        self.cavities = serial_cavities(
            *inputs,
            parts=detector.scheme.parts,
            widest=_WIDEST_SQUARE if detector.scheme.is_square else math.inf,
            backend=detector.backend,
            learning=request.learning,
        )

    def detect(self, user: int) -> Tensor:
        prior = self.prior.narrow(1, user, 1)
        return demap(self.detector.scheme, *self.cavities.cavity(), prior, self.detector.backend)

    def update(self, user: int, prior: Tensor) -> None:
        self.cavities.update(*self.detector.prior_moments(prior))
