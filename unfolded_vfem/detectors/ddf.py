"""Decorrelating decision feedback, alone and as the start of the discrete detector."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..channel.model import LinearModel
from ..kernels.mean_field.op import sweeps as run_sweeps
from ..kernels.products.op import multiply
from ..parts.learnable import Learnable, fraction
from ..support.messages import one_of
from .beliefs import factorised_energy
from .discrete import BitState, DiscreteSISO, plain_steps
from .protocol import Belief, Request

ORDERS = ("index", "strongest-first", "weakest-first")
_LOADING = 1e-12  # of the diagonal, in float64: lets a singular correlation matrix be factorised


# They come as a pair, because a temperature behind a closed gate would have no gradient.
GATE_IN = fraction("gate_in", "gates", used_by="detect")
GATE_OUT = fraction("gate_out", "gates", used_by="detect")


def _reorder(values: Tensor, order: Tensor | None, axis: int) -> Tensor:
    if order is None:
        return values
    shape = [order.shape[0], 1, 1, 1]
    shape[axis] = -1
    return values.gather(axis, order.view(shape).expand(values.shape))


def _decorrelate(
    gram: Tensor, matched: Tensor, dtype: torch.dtype, backend: str
) -> tuple[Tensor, ...]:
    """With H'H = F'F, F lower triangular: F_kk F_kj for j < k, F_kk^2, and F_kk (F^-T H'r)_k."""
    gram = gram.movedim(-1, 1)
    gram = gram + torch.diag_embed((gram.diagonal(0, -2, -1) + 1) * _LOADING)
    factor = torch.linalg.cholesky_ex(gram.flip(-2, -1)).L.flip(-2, -1).mT
    pivots = factor.diagonal(0, -2, -1).unsqueeze(-1)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    filters = torch.linalg.solve_triangular((factor / pivots).mT, identity, upper=True)
    coupling = (factor * pivots).tril(-1).movedim(1, -1)
    power = pivots.square().squeeze(-1).mT
    filtered = multiply(filters.movedim(1, -1), matched, backend)
    return tuple(x.to(dtype) for x in (coupling, power, filtered))


class DDFAided(DiscreteSISO):
    """`DiscreteSISO` started from the belief of `DDF`, which keeps it out of poor local minima.

    On its own it runs DDF and then `sweeps` sweeps. In a receiver the first iteration is DDF alone
    and the others are sweeps, as in the paper. Its LLRs [B, K, T*m] are extrinsic.

    Args:
        order: as for `DDF`.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> channel = torch.tensor([[1.0, 0.5], [0.0, 1.0]])
        >>> seen = vfem.Observation(channel @ torch.tensor([[1.0], [-1.0]]), channel, noise_var=0.5)
        >>> vfem.DDFAided()(seen).extrinsic.flatten().round(decimals=2)
        tensor([ 3.9700, -4.9300])
    """

    handles_memory = False

    def __init__(
        self,
        modulation: str = "bpsk",
        backend: str = "auto",
        *,
        sweeps: int = 6,
        order: str | Sequence[int] = "index",
    ) -> None:
        super().__init__(modulation, backend, sweeps=sweeps)
        self.order = one_of("order", order, ORDERS) if isinstance(order, str) else tuple(order)
        if not isinstance(order, str) and sorted(order) != list(range(len(order))):
            raise ValueError(f"order must list each user once, counting from 0, got {list(order)}")

    def learnables(self, iteration: int) -> list[Learnable]:
        if iteration:
            return super().learnables(iteration)
        return [GATE_IN.for_each(self.sweeps), GATE_OUT.for_each(self.sweeps)]

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        if request.iteration:
            return super().detect(model, prior, request)
        steps = None
        if request.iteration is None:
            steps = plain_steps(self.sweeps, prior)
        elif GATE_IN.name in request.learned or GATE_OUT.name in request.learned:
            # Closed gates keep DDF's LLRs. Open, they sweep at temperature gate_out / gate_in.
            closed = prior.new_zeros(self.sweeps)
            keep = 1 - request.learned.get(GATE_OUT.name, closed)
            gain = request.learned.get(GATE_IN.name, closed)
            steps = torch.stack([keep, gain, closed], 1)
        return self.feed_back(model, prior, request, steps)

    def feed_back(
        self, model: LinearModel, prior: Tensor, request: Request, steps: Tensor | None
    ) -> Belief:
        """One DDF pass, and then any `steps` of mean-field descent."""
        bits = self.scheme.by_dimension(prior)
        order = self._dimension_order(model)
        gram, matched = model.equations()
        gram = _reorder(_reorder(gram, order, 1), order, 2)
        matched = _reorder(matched.unsqueeze(2), order, 1).squeeze(2)
        zeros = bits.new_zeros(()).expand(bits.shape)
        ordered = run_sweeps(
            *_decorrelate(gram, matched, prior.dtype, self.backend),
            *(_reorder(bits, order, 1), zeros, zeros, plain_steps(1, bits)),
            first=0,
            modulation=self.modulation,
            demap=self.scheme.depth > 1,
            backend=self.backend,
        )
        back = None if order is None else order.argsort(-1)
        means, extrinsic = (_reorder(values, back, 1) for values in ordered)
        energies = (factorised_energy(model, means, bits),) if request.energy else ()
        if steps is None:
            return Belief(self.scheme.by_user(extrinsic), energies, self.scheme.by_user(means))
        belief = self.descend(model, bits, BitState(means, extrinsic), steps, request)
        return Belief(belief.extrinsic, energies + belief.energies, belief.means)

    def _dimension_order(self, model: LinearModel) -> Tensor | None:
        if self.order == "index":
            return None
        parts = self.scheme.parts
        device = model.noise_var.device
        if isinstance(self.order, str):
            power = model.power().sum(-1)[:, ::parts]
            users = power.argsort(dim=-1, descending=self.order == "strongest-first", stable=True)
        elif len(self.order) != model.users:
            raise ValueError(f"order must list {model.users} users, got {list(self.order)}")
        else:  # filled on the device, where a copy from the host would wait
            users = torch.cat([torch.full((1, 1), user, device=device) for user in self.order], 1)
        return (users.unsqueeze(-1) * parts + torch.arange(parts, device=device)).flatten(1)


class DDF(DDFAided):
    """Soft decorrelating decision feedback. With R = F'F, F lower triangular, and y = F^-T S'r,

        extrinsic_k = 2 A_k F_kk (y_k - sum_(j < k) F_kj A_j m_j) / s2,        [B, K, T*m]
        m_k = tanh((prior_k + extrinsic_k) / 2)

    Its free energy [B] is that of `DiscreteSISO` at these means.

    Args:
        order: "index", "strongest-first", "weakest-first", or the users' indices, first to last.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> channel = torch.tensor([[1.0, 0.5], [0.0, 1.0]])
        >>> seen = vfem.Observation(channel @ torch.tensor([[1.0], [-1.0]]), channel, noise_var=0.5)
        >>> vfem.DDF()(seen).extrinsic.flatten().round(decimals=2)
        tensor([ 3.2000, -4.8400])
    """

    def __init__(
        self,
        modulation: str = "bpsk",
        backend: str = "auto",
        *,
        order: str | Sequence[int] = "index",
    ) -> None:
        super().__init__(modulation, backend, sweeps=1, order=order)

    def learnables(self, iteration: int) -> list[Learnable]:
        return []

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        return self.feed_back(model, prior, request, None)
