"""OAMP-Net2 of He, Wen, Jin and Li (IEEE Transactions on Signal Processing, 2020)."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from ..channel.model import LinearModel
from ..channel.modulation import NameOrPoints
from ..kernels.mapping.op import demap, symbol_moments
from ..support.limits import MAX_ITERATIONS
from ..support.messages import count_within
from .base import Detector
from .beliefs import belief_after
from .protocol import Belief, Request

_LEAST_VARIANCE = 1e-9
_TINY = 1e-12  # keeps a channel of zeros from dividing by zero


class OAMPNet(Detector):
    """Orthogonal AMP with four trainable numbers in each sweep. In r = H x + n, with unit noise:

        v = (|r - H x|^2 - N) / tr(H'H),     W = c v H' inv(v H H' + I),  with c so that tr(W H) = D
        z = x + step W (r - H x),            s = (v |I - theta W H|^2 + theta^2 |W|^2) / D
        x = gain (E[x | z, s, prior] - leak z)

    The first x is the prior's mean. The last z, with noise variance s, is demapped to the extrinsic
    LLRs [B, K, T*m]. The free energy [B] is `EP`'s. It does not work with taps.

    It is OAMP-Net2, by He, Wen, Jin and Li. It assumes one error variance for all dimensions, which
    suits links with many more antennas than users.

    Args:
        sweeps: the network's layers.

    Attributes:
        step, theta, gain, leak: parameters with one value for each sweep. They start at 1, 1, 1 and
            0. The last sweep has no denoiser, and so no gain or leak.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> channel = torch.tensor([[1.0, 0.5], [0.0, 1.0]])
        >>> seen = vfem.Observation(channel @ torch.tensor([[1.0], [-1.0]]), channel, noise_var=0.5)
        >>> vfem.OAMPNet(sweeps=1)(seen).extrinsic.detach().flatten().round(decimals=2)
        tensor([ 2.3100, -3.1100])
    """

    handles_memory = False
    takes_any_points = True

    def __init__(
        self, modulation: NameOrPoints = "bpsk", backend: str = "auto", *, sweeps: int = 10
    ) -> None:
        super().__init__(modulation, backend)
        self.sweeps = count_within("sweeps", sweeps, 1, MAX_ITERATIONS)
        self.step = nn.Parameter(torch.ones(sweeps))
        self.theta = nn.Parameter(torch.ones(sweeps))
        self.gain = nn.Parameter(torch.ones(sweeps - 1))
        self.leak = nn.Parameter(torch.zeros(sweeps - 1))

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        return belief_after(self._sweeps(model, prior, trace=request.trace), model, prior, request)

    def _sweeps(self, model: LinearModel, prior: Tensor, *, trace: bool) -> Iterator[Tensor]:
        """The extrinsic LLRs of the last sweep, or with `trace` of each."""
        estimate = symbol_moments(self.scheme, prior, self.backend)[0]
        for index in range(self.sweeps):
            noisy, precision = self._linear_step(model, estimate, index)
            shift = noisy * precision
            is_last = index == self.sweeps - 1
            if is_last or trace:
                yield demap(self.scheme, shift, precision, prior, self.backend)
            if not is_last:
                denoised = self.scheme.tilted(shift, precision, prior)[0]
                estimate = self.gain[index] * (denoised - self.leak[index] * noisy)

    def _linear_step(
        self, model: LinearModel, estimate: Tensor, index: int
    ) -> tuple[Tensor, Tensor]:
        """z and 1 / s, each [B, D, T]. The Gaussian cavity gives both, so W is never formed."""
        residual = model.residual(estimate)
        excess = residual.square().sum(1, keepdim=True) - residual.shape[1]
        power = model.power().sum(1, keepdim=True).clamp(min=_TINY)
        variance = (excess / power).clamp(min=_LEAST_VARIANCE, max=1 / _TINY)
        shift, precision, _ = model.cavity(estimate, variance.expand_as(estimate))
        unexplained = 1 / (1 + variance * precision)  # the diagonal of I - W H / c
        explained = (precision * unexplained).mean(1, keepdim=True).clamp(min=_TINY)  # 1 / (c v)
        correction = (shift - precision * estimate) * unexplained / explained  # W (r - H x)
        theta = self.theta[index]
        plain_error = unexplained.mean(1, keepdim=True) / explained  # v (c - 1)
        error = variance * (1 - theta).square() + plain_error * theta.square()
        return estimate + self.step[index] * correction, (1 / error).expand_as(estimate)
