"""The M step of the users' amplitudes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..channel.model import delayed, weighted_sum
from ..channel.observation import Observation
from ..kernels.gaussian.op import cavity
from ..kernels.products.op import correlate
from .base import MStep, SoftSymbols
from .moments import column_power, gaussian_surprise, is_even, power


class _Quadratic(NamedTuple):
    """What the step minimises."""

    gram: Tensor  # over the noise, [B, K, K]
    variance: Tensor  # of the prior, [B, 1, 1]
    loading: Tensor  # [B, K, 1]

    def hessian(self) -> Tensor:
        """Times the variance, which may be zero."""
        diagonal = (1 + self.variance * self.loading).squeeze(-1)
        return self.variance * self.gram + torch.diag_embed(diagonal)


def _stated_error(given: Observation) -> Tensor:
    if given.amplitude_error is None:
        raise ValueError("estimating the amplitude needs the Observation's amplitude_error")
    return given.amplitude_error


class AmplitudeEM(MStep):
    """Solves (R o C + l I) a = sum_t m_t o y_t + l a_prior, with l = noise_var / error^2."""

    estimates = frozenset({"amplitudes"})

    def start(self, given: Observation) -> Observation:
        _stated_error(given)
        return given

    def update(self, given: Observation, current: Observation, symbols: SoftSymbols) -> Observation:
        parts = 2 if given.received.is_complex() else 1
        if is_even(current):
            gram, matched = _amplitude_statistics(given, symbols.mean)
            spread = weighted_sum(column_power(given), symbols.variance)
            scale: Tensor | int = parts / current.known_noise().double().view(-1, 1, 1)
        else:
            gram, matched, spread = _whitened_statistics(current, symbols)
            scale = parts
        gram = (gram + torch.diag_embed(spread)).double() * scale
        matched = matched.double().unsqueeze(-1) * scale
        prior = given.amplitudes.double().unsqueeze(-1)
        # Loading by the rounding of the statistics keeps a singular system positive definite.
        loading = gram.diagonal(0, 1, 2)[..., None] * (8 * torch.finfo(symbols.variance.dtype).eps)
        stated = _stated_error(given).double().square().view(-1, 1, 1)
        variance = stated / (1 + stated * loading)
        # The amplitudes are Gaussian unknowns of a linear model, as a detector's symbols are.
        shift, precision, _ = cavity(gram.unsqueeze(-1), matched, prior, variance, backend="auto")
        best = prior + variance * (shift - precision * prior) / (1 + variance * precision)
        best = self.allowed(best, current.amplitudes, _Quadratic(gram, stated, loading))
        return current.replace(amplitudes=best.squeeze(-1))

    def allowed(self, best: Tensor, old: Tensor, quadratic: _Quadratic) -> Tensor:
        return best

    def divergence(self, given: Observation, current: Observation) -> Tensor:
        return gaussian_surprise(current.amplitudes - given.amplitudes, _stated_error(given))


class PositiveAmplitudeEM(AmplitudeEM):
    """The same with the prior cut at zero; see docs/reference/derivations.md."""

    def start(self, given: Observation) -> Observation:
        mean = _positive_mean(given.amplitudes, _stated_error(given))
        return given.replace(amplitudes=mean)

    def allowed(self, best: Tensor, old: Tensor, quadratic: _Quadratic) -> Tensor:
        """The lowest point of the quadratic between `old` and `best` cut at zero."""
        hessian = quadratic.hessian()
        old = old.double().unsqueeze(-1)
        step = best.clamp(min=0) - old
        slope = step.mT @ hessian @ (best - old)
        curvature = step.mT @ hessian @ step
        is_cut = (best < 0).any(1, keepdim=True) & (curvature > 0)
        return old + step * (slope / curvature.where(is_cut, 1)).clamp(0, 1).where(is_cut, 1)


def _positive_mean(amplitudes: Tensor, error: Tensor) -> Tensor:
    """The mean of N(amplitudes, error^2) cut to positive values."""
    error = error.unsqueeze(-1)
    score = (amplitudes / error.where(error > 0, 1)).clamp(-6, 6)
    hazard = torch.exp(-score.square() / 2 - torch.special.log_ndtr(score)) / math.sqrt(2 * math.pi)
    return torch.maximum(amplitudes, -6 * error) + error * hazard


def _real_products(left: Tensor, right: Tensor) -> Tensor:
    """Re(left^H right) of matrices."""
    return (left.mH @ right).real


def _amplitude_statistics(given: Observation, mean: Tensor) -> tuple[Tensor, Tensor]:
    """The products [B, K, K] of the users' expected unit signals, and theirs with r, [B, K]."""
    response = given.response
    received = given.received
    frames, _, users, last = response.shape
    if last > 1 and not given.has_memory:
        signals = (response * mean.unsqueeze(1)).transpose(2, 3).flatten(1, 2)
        matched = _real_products(signals, received.flatten(1).unsqueeze(-1))
        return _real_products(signals, signals), matched.squeeze(-1)
    columns = response.flatten(2)
    symbols = delayed(mean, last) if last > 1 else mean
    gram = (columns.mH @ columns) * correlate(symbols, symbols).conj()
    gram = gram.real
    matched = (columns.conj() * correlate(received, symbols)).real.sum(1)
    if last == 1:
        return gram, matched
    by_tap = (frames, users, last)
    return gram.view(*by_tap, users, last).sum((2, 4)), matched.view(by_tap).sum(2)


def _whitened_statistics(current: Observation, symbols: SoftSymbols) -> tuple[Tensor, ...]:
    """The same over the noise of each sample, and what the symbols' variances add, [B, K]."""
    response, received = current.decorrelated()
    weights = current.sample_noise().reciprocal()

    def by_user(channel: Tensor, values: Tensor) -> Tensor:
        if not current.has_memory:
            return channel * values.unsqueeze(1)
        shifted = delayed(values, channel.shape[-1]).unflatten(1, channel.shape[2:])
        return torch.einsum("bnkl,bklt->bnkt", channel, shifted[..., : received.shape[-1]])

    signals = by_user(response, symbols.mean)
    weighted = signals.conj() * weights.unsqueeze(2)
    gram = torch.einsum("bnjt,bnkt->bjk", weighted, signals).real
    spread = by_user(power(response), symbols.variance) * weights.unsqueeze(2)
    return gram, (weighted * received.unsqueeze(2)).real.sum((1, 3)), spread.sum((1, 3))
