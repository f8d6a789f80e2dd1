"""The Gaussian cavity while priors change one dimension after another, in O(D^2) a change.

The state, in float64, is P = J inv(I + W J), u = inv(I + J W) e and c_k = 1 - w_k P_kk, which is
tracked apart because it is tiny at high SNR. The cavity of k has precision P_kk / c_k and shift
(u_k + mean_k P_kk) / c_k. When w_k grows by dw and mean_k by dm, with p = P[:, k],

    P -= p p' dw / (1 + dw P_kk)        u -= p (dm + dw u_k) / (1 + dw P_kk)
"""

from torch import Tensor

from ..gaussian.tensor import posterior_tensor


class TensorCavities:
    """Takes the inputs of `gaussian.cavity`. Users, of `parts` dimensions each, go in order."""

    def __init__(self, *inputs: Tensor, parts: int) -> None:
        self.mean = inputs[2]
        self.parts = parts
        self.done = 0
        self.variance, covariance, solution, explained, _ = posterior_tensor(*inputs)
        inverse = 1 / self.variance
        self.coupling = -covariance * inverse.unsqueeze(-1) * inverse.unsqueeze(-2)
        self.innovation = solution * inverse
        self.power = explained * inverse
        self.share = covariance.diagonal(0, -2, -1) * inverse

    def cavity(self) -> tuple[Tensor, Tensor]:
        """(shift, precision) [B, parts, T] of the next user."""
        state = self.innovation, self.power, self.share
        innovation, power, share = (x[..., : self.parts].mT for x in state)
        shift = (innovation + self.mean.narrow(1, self.done, self.parts) * power) / share
        return shift.to(self.mean.dtype), (power / share).to(self.mean.dtype)

    def update(self, mean: Tensor, variance: Tensor) -> None:
        """Give the next user the prior `mean` and `variance`, [B, parts, T]."""
        for part in range(self.parts):
            self._update_dimension(mean[:, part], variance[:, part])

    def _update_dimension(self, mean: Tensor, variance: Tensor) -> None:
        fresh = variance.double()
        change = fresh - self.variance[..., 0]
        scale = 1 / (self.share[..., 0] + fresh * self.power[..., 0])
        step = (
            mean.double() - self.mean.select(1, self.done) + change * self.innovation[..., 0]
        ) * scale
        link = self.coupling[..., 0, 1:]
        scaled = link * (change * scale).unsqueeze(-1)
        self.variance = self.variance[..., 1:]
        self.innovation = self.innovation[..., 1:] - link * step.unsqueeze(-1)
        self.power = (self.power[..., 1:] - scaled * link).clamp(min=0)
        self.share = (self.share[..., 1:] + self.variance * scaled * link).clamp(min=1e-30)
        self.coupling = self.coupling[..., 1:, 1:] - scaled.unsqueeze(-1) * link.unsqueeze(-2)
        self.done += 1
