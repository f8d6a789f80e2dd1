"""Exact a posteriori detection, the bound for small systems."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..channel.model import LinearModel
from ..channel.modulation import NameOrPoints, symbol_vectors
from ..channel.size import FrameSize
from ..kernels.limits import LARGEST_INPUT
from ..kernels.marginals.op import MOST_BITS, enumerate_energy_op, enumerate_op
from ..kernels.marginals.tensor import expected_and_total, extrinsic_llrs
from ..support.limits import MAX_CANDIDATE_BITS
from ..support.messages import one_of
from .base import Detector
from .protocol import Belief, Energy, Request
from .trellis_equaliser import equalise

_CHUNK = 1 << 17  # metrics held at once on a CPU, whose cache they then fit


class ExactAPP(Detector):
    """Sums over all 2^(K m) symbol vectors, or with taps over a trellis of 2^(K m (L - 1)) states.

        extrinsic_i = log sum_(b: bit i = 0) p(r | b) p(b without bit i) - the same for bit i = 1

    is [B, K, T*m], and the free energy [B] is -log p(r).

    Args:
        optimal: "individual", or "joint" to keep each sum's largest term. Then the signs of prior +
            extrinsic are the likeliest vector b, and the free energy is -log p(r, b).

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> channel = torch.tensor([[1.0, 0.5], [0.0, 1.0]])
        >>> seen = vfem.Observation(channel @ torch.tensor([[1.0], [-1.0]]), channel, noise_var=0.5)
        >>> vfem.ExactAPP()(seen).extrinsic.flatten().round(decimals=2)
        tensor([ 3.6900, -4.3300])
    """

    ignores_own_prior = True
    takes_any_points = True

    def __init__(self, modulation: NameOrPoints = "bpsk", *, optimal: str = "individual") -> None:
        super().__init__(modulation)
        self.optimal = one_of("optimal", optimal, ("individual", "joint"))

    def working_values(self, size: FrameSize) -> float:
        branches = 2 ** min(20, size.users * size.bits * size.taps) if size.taps > 1 else 0
        return super().working_values(size) + 20 * branches * size.symbols

    def relative_cost(self, size: FrameSize) -> int:
        return max(1, 2 ** min(20, size.users * size.bits) // 64)

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        by_dimension = self.scheme.by_dimension(prior)
        is_joint = self.optimal == "joint"
        bits = by_dimension.flatten(1, 2)
        solve = equalise if model.has_memory else _enumerate
        extrinsic, terms = solve(model, bits, is_joint, request.energy)
        energies = []
        if terms is not None:
            # The patterns were weighted with each bit's likelier value at one.
            excess = -logsigmoid(bits.abs().clamp(max=LARGEST_INPUT)).sum((1, 2))
            misfit, total = terms.unbind(-1)
            energies.append(
                Energy(misfit.to(prior.dtype), (total - misfit).to(prior.dtype) + excess)
            )
        return Belief(self.scheme.by_user(extrinsic.view(by_dimension.shape)), tuple(energies))


def _enumerate(
    model: LinearModel, bits: Tensor, is_joint: bool, energy: bool
) -> tuple[Tensor, Tensor | None]:
    """Extrinsics shaped as `bits` [B, n, T], and (expected misfit, -log total weight) [B, 2]."""
    count = bits.shape[1]
    if count > MAX_CANDIDATE_BITS:
        raise ValueError(
            f"ExactAPP would enumerate 2^{count} vectors for {model.users} users of "
            f"{model.modulation.name}; the limit is 2^{MAX_CANDIDATE_BITS}. Use EP or GaussianSISO"
        )
    gram, matched = model.equations()
    candidates = symbol_vectors(model.modulation, count // model.modulation.depth, matched)
    inputs = gram.movedim(-1, 1), matched, candidates, bits
    if count <= MOST_BITS:
        extrinsic, sums = _at_once(*inputs, is_joint=is_joint, energy=energy, backend=model.backend)
    else:
        extrinsic, sums = _in_chunks(*inputs, is_joint=is_joint, energy=energy)
    if sums is None:
        return extrinsic, None
    return extrinsic, model.received.double().square().sum((1, 2)).unsqueeze(-1) / 2 - sums


def _at_once(
    gram: Tensor,
    matched: Tensor,
    candidates: Tensor,
    bits: Tensor,
    *,
    is_joint: bool,
    energy: bool,
    backend: str,
) -> tuple[Tensor, Tensor | None]:
    pairs = (candidates.unsqueeze(1) * candidates.unsqueeze(2)).flatten(1) / 2
    rows = bits, matched, pairs @ gram.flatten(2).mT
    inputs = *(x.unsqueeze(-1) for x in rows), candidates[None, :, None]
    optimal = "joint" if is_joint else "individual"
    extrinsic = enumerate_op(*inputs, optimal, backend=backend)[0].squeeze(-1)
    if not energy:
        return extrinsic, None
    return extrinsic, enumerate_energy_op(*inputs, optimal, backend=backend)[0].flatten(1)


def _in_chunks(
    gram: Tensor, matched: Tensor, candidates: Tensor, bits: Tensor, *, is_joint: bool, energy: bool
) -> tuple[Tensor, Tensor | None]:
    frames, count, times = bits.shape
    dims = candidates.shape[1]
    chunk = _CHUNK if bits.is_cpu else 256 * _CHUNK
    width = max(1, chunk // ((dims if gram.shape[1] > 1 else 1) << count))
    height = max(1, width // max(times, dims))
    rows = []
    sums = []
    for first in range(0, frames, height):
        pieces = []
        terms = []
        chosen = slice(first, first + height)
        for start in range(0, times, width):
            span = slice(start, start + width)
            if start == 0 or gram.shape[1] > 1:
                quadratic = ((candidates @ gram[chosen, span]) * candidates).sum(-1).mT / 2
            metric = candidates @ matched[chosen, :, span] - quadratic
            peak = metric.detach().amax(1, keepdim=True)
            metric = (metric - peak).to(bits.dtype)
            prior = bits[chosen, :, span]
            pieces.append(extrinsic_llrs(metric, prior, is_joint))
            if energy:
                terms.append((expected_and_total(metric, prior, is_joint) + peak).sum(2))
        rows.append(torch.cat(pieces, -1))
        if energy:
            sums.append(torch.stack(terms).sum(0))
    return torch.cat(rows), torch.cat(sums) if energy else None
