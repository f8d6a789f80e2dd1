"""Mean-field detectors: the discrete SISO detector and tanh SIC."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..channel.model import LinearModel
from ..channel.modulation import NameOrPoints
from ..kernels.elementwise.op import soft_bits
from ..kernels.mapping.tensor import Square
from ..kernels.mean_field.op import sweeps as run_sweeps
from ..parts.learnable import Learnable, factor, fraction
from ..support.limits import MAX_ITERATIONS
from ..support.messages import count_within, one_of
from .base import Detector
from .beliefs import factorised_energy
from .bitwise import sweep_bits
from .protocol import Belief, Request

SWEEP_TEMPERATURE = factor("sweep_temperature", "temperature", used_by="detect")
SWEEP_DAMPING = fraction("sweep_damping", "damping", used_by="detect")


class BitState(NamedTuple):
    """Where the sweeps stand. Both are by dimension, [B, D, depth, T]."""

    means: Tensor  # of the +-1 bits
    extrinsic: Tensor


def plain_steps(count: int, like: Tensor) -> Tensor:
    """`count` rows of (keep, gain, damping) for the paper's update."""
    return torch.nn.functional.pad(like.new_ones(count, 1), (1, 1))


class DiscreteSISO(Detector):
    """Coordinate descent on the free energy of a belief that factorises over bits.

    For BPSK, with H = S A and bit means m, each sweep sets for k = 1, ..., K

        extrinsic_k = 2 h_k'(r - sum_(j != k) h_j m_j) / s2,        [B, K, T*m]
        m_k = tanh((prior_k + extrinsic_k) / 2)

    starting from the prior's means. QAM is updated bit by bit (BLESD), and taps are handled in time
    linear in the frame length. The free energy [B] is E_Q[-log p(r | b)] + KL(Q || prior).

    Args:
        sweeps: the paper's inner iterations, I.
        update: "serial", or "parallel" for all users at once, which may raise the free energy.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> channel = torch.tensor([[1.0, 0.5], [0.0, 1.0]])
        >>> seen = vfem.Observation(channel @ torch.tensor([[1.0], [-1.0]]), channel, noise_var=0.5)
        >>> vfem.DiscreteSISO(sweeps=3)(seen).extrinsic.flatten().round(decimals=2)
        tensor([ 3.9700, -4.9300])
    """

    scheme: Square
    depends_on_layer = True

    def __init__(
        self,
        modulation: NameOrPoints = "bpsk",
        backend: str = "auto",
        *,
        sweeps: int = 6,
        update: str = "serial",
    ) -> None:
        super().__init__(modulation, backend)
        self.sweeps = count_within("sweeps", sweeps, 1, MAX_ITERATIONS)
        self.update = one_of("update", update, ("serial", "parallel"))
        if update == "parallel" and self.scheme.depth > 1:
            raise ValueError(
                f"update='parallel' does not work with {self.modulation}; use 'serial'"
            )

    def learnables(self, iteration: int) -> list[Learnable]:
        learnables = [SWEEP_TEMPERATURE.for_each(self.sweeps)]
        # A sweep's damping acts through later updates, which the last parallel sweep lacks.
        damped = self.sweeps - 1 if self.update == "parallel" else self.sweeps
        if damped:
            learnables.append(SWEEP_DAMPING.for_each(damped))
        return learnables

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        bits = self.scheme.by_dimension(prior)
        if request.means is None:
            means = soft_bits(bits, self.backend)[0]
        else:
            means = self.scheme.by_dimension(request.means)
        state = BitState(means, means.new_zeros(()).expand(means.shape))
        return self.descend(model, bits, state, self.steps(request, bits), request)

    def steps(self, request: Request, like: Tensor) -> Tensor:
        keep, gain, damping = plain_steps(self.sweeps, like).unbind(1)
        if SWEEP_TEMPERATURE.name in request.learned:
            gain = 1 / request.learned[SWEEP_TEMPERATURE.name]
        if SWEEP_DAMPING.name in request.learned:
            learned = request.learned[SWEEP_DAMPING.name]
            damping = torch.cat([learned, damping[learned.shape[0] :]])
        return torch.stack([keep, gain, damping], 1)

    def descend(
        self,
        model: LinearModel,
        bits: Tensor,
        state: BitState,
        steps: Tensor,
        request: Request,
    ) -> Belief:
        """Run `steps` from `state`, for prior LLRs `bits` by dimension."""
        energies = []
        for rows in steps.split(1) if request.trace else [steps]:
            state = self._sweep(model, bits, state, rows, request.first_user * self.scheme.parts)
            if request.energy:
                energies.append(factorised_energy(model, state.means, bits))
        extrinsic = self.scheme.by_user(state.extrinsic)
        return Belief(extrinsic, tuple(energies), self.scheme.by_user(state.means))

    def _sweep(
        self,
        model: LinearModel,
        bits: Tensor,
        state: BitState,
        steps: Tensor,
        first: int,
    ) -> BitState:
        scale = self.scheme.scale
        means, extrinsic = state
        if self.update == "parallel":
            for keep, gain, damping in (step.unbind() for step in steps.unbind()):
                symbols = scale * means.squeeze(2)
                field = model.match(model.residual(symbols)) + model.power() * symbols
                extrinsic = keep * extrinsic + 2 * scale * gain * field.unsqueeze(2)
                means = torch.lerp(soft_bits(bits + extrinsic, self.backend)[0], means, damping)
            return BitState(means, extrinsic)
        if model.has_memory:
            return BitState(*sweep_bits(model, bits, means, extrinsic, steps, first))
        coupling, matched = model.coupling()
        tensors = coupling, model.power(), matched, bits, means, extrinsic, steps
        swept = run_sweeps(
            *tensors, first=first, modulation=self.modulation, demap=False, backend=self.backend
        )
        return BitState(*swept)


class TanhSIC(DiscreteSISO):
    """Multistage cancellation with m_k = tanh(h_k'(r - sum_(j != k) h_j m_j) / s2), from m = 0.

    It is `DiscreteSISO` without priors: they are ignored, so its LLRs [B, K, T*m] are extrinsic.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> channel = torch.tensor([[1.0, 0.5], [0.0, 1.0]])
        >>> seen = vfem.Observation(channel @ torch.tensor([[1.0], [-1.0]]), channel, noise_var=0.5)
        >>> vfem.TanhSIC()(seen).extrinsic.flatten().round(decimals=2)
        tensor([ 3.9700, -4.9300])
    """

    uses_priors = False
    ignores_own_prior = True

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        afresh = request._replace(means=None, first_user=0)
        return super().detect(model, torch.zeros_like(prior), afresh)
