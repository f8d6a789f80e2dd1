"""The M step of the signatures or taps, as point estimates."""

import torch
from torch import Tensor

from ..channel.model import delayed
from ..channel.observation import Observation
from ..kernels.gaussian.tensor import multiply
from .moments import gaussian_surprise
from .protocol import MStep, SoftSymbols


class SignatureEM(MStep):
    """S = S_prior + (r x' - S_prior C) inv(C + l I), with x = A b and C = sum_t E x x'."""

    estimates = frozenset({"channel"})

    def start(self, given: Observation) -> Observation:
        if given.channel_error is None:
            raise ValueError("estimating the channel needs the Observation's channel_error")
        return given

    def update(self, given: Observation, current: Observation, symbols: SoftSymbols) -> Observation:
        amplitudes = given.amplitudes.unsqueeze(-1)
        mean, variance = symbols.mean * amplitudes, symbols.variance * amplitudes.square()
        weight = (given.channel_error.square() / current.noise_var).view(-1, 1, 1)
        varies = given.response.shape[-1] > 1 and not given.has_memory
        solve = _each_symbol if varies else _whole_frame
        return current.replace(response=solve(given, mean, variance, weight))

    def divergence(self, given: Observation, current: Observation) -> Tensor:
        offset = (current.response - given.response).flatten(1)
        return gaussian_surprise(offset, given.channel_error)


def _each_symbol(given: Observation, mean: Tensor, variance: Tensor, weight: Tensor) -> Tensor:
    """One symbol vector for each matrix makes a rank-one solve."""
    shrink = 1 / (1 + weight * variance)
    shrunk, direction = given.response * shrink.unsqueeze(1), weight * shrink * mean.conj()
    gain = direction / (1 + (direction * mean).real.sum(1, keepdim=True))
    residual = given.received - multiply(shrunk, mean)
    return shrunk + residual.unsqueeze(2) * gain.unsqueeze(1)


def _whole_frame(given: Observation, mean: Tensor, variance: Tensor, weight: Tensor) -> Tensor:
    response, taps = given.response, given.response.shape[-1]
    wide = torch.complex128 if response.is_complex() else torch.float64
    symbols, prior = delayed(mean, taps).to(wide), response.flatten(2).to(wide)
    spread = variance.sum(-1, keepdim=True).expand(-1, -1, taps).flatten(1)
    second = weight * (symbols @ symbols.mH + torch.diag_embed(spread))
    system = second + torch.eye(second.shape[-1], dtype=wide, device=second.device)
    right = weight * (given.received.to(wide) @ symbols.mH) - prior @ second
    change = torch.linalg.solve_ex(system, right, left=False).result
    return (prior + change).reshape(response.shape)
