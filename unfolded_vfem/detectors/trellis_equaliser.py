"""The exact equaliser of a channel with memory: forward-backward over its symbol trellis."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..channel.model import LinearModel
from ..channel.modulation import symbol_vectors
from ..kernels.marginals.tensor import extrinsic_llrs, pattern_weights
from ..kernels.trellis.tensor import log_sum
from ..support.limits import MAX_ELEMENTS, MAX_EQUALISER_BITS
from . import parity_equaliser


def _branch_metrics(model: LinearModel, count: int) -> Tensor:
    """-|r_t - signal|^2 / 2, [T + L - 1, B, branches]. A branch lists its symbols oldest first."""
    channel = model.channel.double()
    received = model.received.double()
    times = model.times
    taps = channel.shape[-1]
    scheme = model.modulation
    symbols = symbol_vectors(scheme, count * taps // scheme.depth, channel)
    echoes = torch.einsum("bndl,cld->lbnc", channel, symbols.view(-1, taps, model.dims).flip(1))
    trust = torch.ones_like(received) if model.trust is None else model.trust.double()
    # At the frame's edges the taps that reach outside it see silence.
    edges = sorted({*range(taps), *range(times, times + taps)})
    pieces = []
    for start, stop in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        signal = echoes[max(0, start - times + 1) : start + 1].sum(0)
        samples = received[..., start:stop]
        weights = trust[..., start:stop]
        powers = samples.square().sum(1).unsqueeze(-1) + weights.square().mT @ signal.square()
        pieces.append(((samples * weights).mT @ signal - powers / 2).transpose(0, 1))
    return torch.cat(pieces)


def equalise(
    model: LinearModel, bits: Tensor, is_joint: bool, energy: bool
) -> tuple[Tensor, Tensor | None]:
    """Extrinsics shaped as `bits` [B, n, T], and (expected misfit, -log total weight) [B, 2]."""
    frames, count, times = bits.shape
    taps = model.channel.shape[-1]
    if count * taps > MAX_EQUALISER_BITS or times << count * taps > MAX_ELEMENTS:
        raise ValueError(
            f"ExactAPP would need 2^{count * taps} trellis branches for each of {times} symbols; "
            f"the limits are 2^{MAX_EQUALISER_BITS} a symbol and {MAX_ELEMENTS} in all. "
            "Use EP or GaussianSISO"
        )
    if parity_equaliser.fits(model):
        return parity_equaliser.equalise(model, bits, is_joint=is_joint, energy=energy)
    inputs = 1 << count
    states = 1 << count * (taps - 1)
    metrics = _branch_metrics(model, count).view(-1, frames, states, inputs)
    # Symbols outside the frame are pinned to pattern zero, so that each path counts once.
    pinned = pad(metrics.new_zeros(1), (0, max(states, inputs) - 1), value=-1e36)
    weights = pattern_weights(bits.double()).permute(2, 0, 1)
    weights = torch.cat([weights, pinned[:inputs].expand(taps - 1, frames, -1)]).unsqueeze(2)
    gammas = (metrics + weights).unbind()
    alphas = [pinned[:states].expand(frames, -1)]
    betas = [metrics.new_zeros(frames, states)]
    removed = []
    for early, late in zip(gammas, reversed(gammas), strict=True):
        alpha = log_sum(
            (alphas[-1].unsqueeze(-1) + early).view(frames, inputs, states), 1, is_joint
        )
        beta = (late.view(frames, inputs, states) + betas[-1].unsqueeze(1)).view(
            frames, states, inputs
        )
        beta = log_sum(beta, 2, is_joint)
        removed.append(alpha.detach().amax(-1, keepdim=True))
        alphas.append(alpha - removed[-1])
        betas.append(beta - beta.detach().amax(-1, keepdim=True))
    future = torch.stack(betas[-2::-1]).repeat(1, 1, inputs).view(metrics.shape)
    mass = torch.stack(alphas[:-1]).unsqueeze(-1) + metrics + future
    evidence = log_sum(mass[:times], 2, is_joint).permute(1, 2, 0)
    evidence = (evidence - evidence.detach().amax(1, keepdim=True)).to(bits.dtype)
    extrinsic = extrinsic_llrs(evidence, bits, is_joint)
    if not energy:
        return extrinsic, None
    total = torch.cat(removed, -1).sum(-1) + log_sum(alphas[-1], -1, is_joint)
    posterior = (mass + weights).flatten(2)
    metrics = metrics.flatten(2)
    if is_joint:
        expected = metrics.gather(-1, posterior.argmax(-1, keepdim=True))
    else:
        expected = posterior.softmax(-1) * metrics
    return extrinsic, -torch.stack([expected.sum((0, 2)), total], -1)
