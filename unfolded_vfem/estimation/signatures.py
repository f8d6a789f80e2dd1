"""The M step of the signatures or taps, as point estimates."""

import torch
from torch import Tensor

from ..channel.model import delayed
from ..channel.observation import Observation
from .base import MStep, SoftSymbols
from .moments import gaussian_surprise


def _stated_error(given: Observation) -> Tensor:
    if not given.knows_channel:
        raise ValueError("estimate='channel' refines a given channel; pilots need ChannelEM")
    if given.channel_error is None:
        raise ValueError("estimating the channel needs the Observation's channel_error")
    return given.channel_error


class SignatureEM(MStep):
    """S = S_prior + (r x' - S_prior C) inv(C + l I), with x = A b and C = sum_t E x x'."""

    estimates = frozenset({"channel"})

    def start(self, given: Observation) -> Observation:
        _stated_error(given)
        return given

    def update(self, given: Observation, current: Observation, symbols: SoftSymbols) -> Observation:
        amplitudes = given.amplitudes.unsqueeze(-1)
        mean = symbols.mean * amplitudes
        variance = symbols.variance * amplitudes.square()
        if current.noise_correlation is not None:
            raise ValueError("estimate='channel' needs a noise_var; ChannelEM takes a noise_cov")
        weight = _stated_error(given).square().view(-1, 1, 1) / current.sample_noise()
        varies = given.response.shape[-1] > 1 and not given.has_memory
        solve = _each_symbol if varies else _whole_frame
        return current.replace(response=solve(given, mean, variance, weight))

    def divergence(self, given: Observation, current: Observation) -> Tensor:
        offset = (current.response - given.response).flatten(1)
        return gaussian_surprise(offset, _stated_error(given))


def _each_symbol(given: Observation, mean: Tensor, variance: Tensor, weight: Tensor) -> Tensor:
    """One symbol vector for each matrix makes a rank-one solve. `weight` is [B, 1 or N, 1 or T]."""
    weight = weight.unsqueeze(2)
    mean = mean.unsqueeze(1)
    shrink = 1 / (1 + weight * variance.unsqueeze(1))
    shrunk = given.response * shrink
    direction = weight * shrink * mean.conj()
    gain = direction / (1 + (direction * mean).real.sum(2, keepdim=True))
    return shrunk + (given.received - (shrunk * mean).sum(2)).unsqueeze(2) * gain


def _whole_frame(given: Observation, mean: Tensor, variance: Tensor, weight: Tensor) -> Tensor:
    """A system for each antenna, or one for all if they have the same `weight`."""
    response = given.response
    taps = given.response.shape[-1]
    samples = given.received.shape[-1]
    wide = torch.complex128 if response.is_complex() else torch.float64
    symbols = delayed(mean.to(wide), taps)[:, None, :, :samples]
    spread = delayed(variance, taps)[:, None, :, :samples]
    weighted = symbols.mH * weight.unsqueeze(-1)
    groups = (weight.shape[1], -1)
    prior = response.flatten(2).to(wide).unflatten(1, groups)
    received = given.received.to(wide).unflatten(1, groups)
    second = symbols @ weighted + torch.diag_embed((spread * weight.unsqueeze(2)).sum(-1))
    system = second + torch.eye(second.shape[-1], dtype=wide, device=second.device)
    change = torch.linalg.solve_ex(system, received @ weighted - prior @ second, left=False).result
    return (prior + change).reshape(response.shape)
