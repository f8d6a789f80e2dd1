"""An observation as the real linear model r = H x + n with unit noise, which detectors work on."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.banded import op as banded
from ..kernels.energy.op import misfit
from ..kernels.gaussian import op as gaussian
from ..kernels.library import runs_untaped, use_kernel
from ..kernels.mapping.tensor import Square
from ..kernels.normal.op import (
    VaryingChannel,
    normal_equations,
    one_symbol_equations,
    varying_equations,
)
from ..kernels.normal.tensor import as_real
from ..kernels.products.op import multiply, residual_energy
from .modulation import Modulation
from .observation import Observation

T = TypeVar("T")
_MANY_FRAMES = 512  # fewer of one symbol each are not worth compiling a kernel for


def delayed(symbols: Tensor, taps: int) -> Tensor:
    """[B, K, T] to [B, K * taps, T + taps - 1]: each user's symbols at each delay."""
    copies = [pad(symbols, (delay, taps - 1 - delay)) for delay in range(taps)]
    return torch.stack(copies, 2).flatten(1, 2)


def transmit(response: Tensor, symbols: Tensor, has_memory: bool, backend: str = "auto") -> Tensor:
    """The noiseless signal of `symbols` [B, K, T] through `response` [B, N, K, 1 or T or L]."""
    if has_memory:
        return response.flatten(2) @ delayed(symbols, response.shape[-1])
    return multiply(response, symbols, backend)


def weighted_sum(weights: Tensor, values: Tensor) -> Tensor:
    """The sum over time of `weights` [B, K, 1 or T] times `values` [B, K, T]."""
    is_constant = weights.shape[-1] == 1
    return weights.squeeze(-1) * values.sum(-1) if is_constant else (weights * values).sum(-1)


def of_parts(parts: Tensor) -> Tensor:
    """Complex symbols [B, K, T] from their real dimensions [B, 2 K, T]."""
    return torch.complex(parts[:, 0::2], parts[:, 1::2])


def by_part(symbols: Tensor) -> Tensor:
    """The reverse."""
    return torch.stack([symbols.real, symbols.imag], 2).flatten(1, 2)


class Cavity(NamedTuple):
    """The likelihood exp(shift x - precision x^2 / 2); see kernels/gaussian/tensor.py."""

    shift: Tensor
    precision: Tensor
    log_det: Tensor


class _Whitened(NamedTuple):
    channel: Tensor
    received: Tensor
    trust: Tensor | None


class _VaryingEquations(NamedTuple):
    gram: Tensor
    matched: Tensor
    energy: Tensor  # r'r of each symbol time


class LinearModel:
    """What it derives from the observation is computed when it is first needed, and kept.

    With memory, noise that changes in time does not fit into the taps. `trust` then weighs each
    sample of the response, and is zero for a tail that was cut off. With a `spreading`, x holds
    the values on the subcarriers, to which `spread` leads from the symbols.
    """

    def __init__(
        self, observation: Observation, modulation: Modulation, backend: str = "auto"
    ) -> None:
        if not observation.knows_channel:
            raise ValueError(
                "the channel is unknown: give the receiver estimate=ChannelEM(), or `observe` the "
                "channel. In settings, those are `estimate: channel-em` and `known_channel: true`"
            )
        observation = observation.with_error_as_noise()
        received = observation.received
        if modulation.parts == 2 and not received.is_complex():
            raise ValueError(f"{modulation.name} needs a complex channel, but received is real")
        self.spreading = observation.spreading
        if self.spreading is not None and modulation.parts == 1:
            raise ValueError(f"transform precoding needs complex symbols, not {modulation.name}")
        self.observation = observation
        self.modulation = modulation
        self.backend = backend
        self.has_memory = observation.has_memory
        self.times = observation.times
        self.frames, self.users = observation.amplitudes.shape
        self.dims = self.users * modulation.parts
        self.sample_parts = 2 if received.is_complex() else 1
        self.samples = self.sample_parts * received.shape[1] * received.shape[2]
        self.noise_var = observation.sample_noise() / self.sample_parts
        self._kept: dict[str, object] = {}

    @property
    def llr_shape(self) -> tuple[int, int, int]:
        return self.frames, self.users, self.times * self.modulation.bits

    def kept(self, name: str, make: Callable[[], T]) -> T:
        """`make()`, computed once for all iterations that share this model."""
        if name not in self._kept:
            self._kept[name] = make()
        return cast(T, self._kept[name])

    def _whiten(self) -> _Whitened:
        seen = self.observation
        whitening = self.noise_var.rsqrt()
        response, received = seen.decorrelated()
        received = as_real(received * whitening, 1)
        trust = None
        missing = self.times + response.shape[-1] - 1 - received.shape[-1]
        if self.has_memory and (missing or whitening.shape[-1] > 1):
            trust = whitening.expand(seen.received.shape).repeat(1, self.sample_parts, 1)
            trust = pad(trust, (0, missing))
            received = pad(received, (0, missing))
            whitening = torch.ones_like(whitening[..., :1])
        channel = self._scaled(response, whitening)
        return _Whitened(as_real(channel, self.modulation.parts), received, trust)

    def _scaled(self, response: Tensor, whitening: Tensor) -> Tensor:
        """S A, with each row multiplied by its `whitening`."""
        return response * (self.observation.amplitudes[:, None, :, None] * whitening.unsqueeze(2))

    @property
    def channel(self) -> Tensor:
        """[B, N, D, 1 or T], or [B, N, D, L] with memory."""
        return self.kept("whitened", self._whiten).channel

    @property
    def received(self) -> Tensor:
        """[B, N, T], or [B, N, T + L - 1] with memory."""
        return self.kept("whitened", self._whiten).received

    @property
    def trust(self) -> Tensor | None:
        return self.kept("whitened", self._whiten).trust

    @property
    def square_scheme(self) -> Square:
        """The modulation, for the detectors that take only BPSK and square QAM."""
        assert isinstance(self.modulation, Square)
        return self.modulation

    @property
    def couples_times(self) -> bool:
        """Whether a user's symbols interfere with each other."""
        return self.has_memory or self.spreading is not None

    @property
    def varies(self) -> bool:
        """Whether each symbol has a matrix of its own."""
        lengths = self.observation.response.shape[-1], self.noise_var.shape[-1]
        return not self.has_memory and max(lengths) > 1

    def spread(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The moments of x, from those of independent symbols; all [B, D, T]."""
        if self.spreading is None:
            return mean, variance
        return by_part(self.spreading.spread(of_parts(mean))), self.averaged(variance)

    def averaged(self, values: Tensor) -> Tensor:
        """Over a symbol's two parts, and over all symbols of its DFT; [B, D, T]."""
        assert self.spreading is not None
        circular = values.unflatten(1, (-1, 2)).mean(2)
        return self.spreading.averaged(circular).repeat_interleave(2, 1)

    def log_normaliser(self) -> Tensor:
        """-log p(r | x) when r = H x, [B]."""
        total = self.samples / 2 * torch.log(2 * math.pi * self.noise_var).mean((1, 2))
        if self.observation.noise_correlation is None:
            return total
        log_det = torch.linalg.slogdet(self.observation.noise_correlation).logabsdet
        return total + log_det * (self.samples / self.observation.received.shape[1] / 2)

    def residual(self, mean: Tensor) -> Tensor:
        signal = transmit(self.channel, mean, self.has_memory, self.backend)
        return self.received - (signal if self.trust is None else signal * self.trust)

    def match(self, signal: Tensor) -> Tensor:
        """H' signal, [B, D, T], in the precision of `signal`."""
        channel = self.channel.to(signal.dtype)
        if not self.has_memory:
            return multiply(channel.transpose(1, 2), signal, self.backend)
        signal = signal if self.trust is None else signal * self.trust
        by_tap = (channel.flatten(2).mT @ signal).unflatten(1, channel.shape[2:]).unbind(2)
        first, *others = (row.narrow(-1, lag, self.times) for lag, row in enumerate(by_tap))
        return sum(others, first)

    def power(self) -> Tensor:
        """The diagonal of H'H, [B, D, 1 or T]."""
        if self.varies:
            return self.equations()[0].diagonal(0, 1, 2).mT.to(self.noise_var.dtype)
        if self.trust is not None:
            weights = self.trust.square().unfold(-1, self.channel.shape[-1], 1)
            return torch.einsum("bndl,bntl->bdt", self.channel.square(), weights)
        return self.channel.square().sum((1, 3)).unsqueeze(-1)

    def equations(self) -> tuple[Tensor, Tensor]:
        """In float64, H'H and H'r [B, D, T].

        The first is [B, D, D, 1 or T], or with memory the band of kernels/banded/tensor.py.
        """
        if self.varies:
            found = self.kept("varying equations", self._varying_equations)
            return found.gram, found.matched
        return self.kept("equations", self._steady_equations)

    def _steady_equations(self) -> tuple[Tensor, Tensor]:
        if self.has_memory:
            return self._band(), self.match(self.received.double())
        seen = self.observation
        inputs = seen.received, seen.response, seen.amplitudes, self.noise_var
        is_one_symbol = self.times == 1 and self.modulation.parts == 2
        if is_one_symbol and self.frames >= _MANY_FRAMES and runs_untaped(self.backend, *inputs):
            response, received = seen.decorrelated()
            whitening = self.noise_var.rsqrt()
            channel = self._scaled(response, whitening)
            return one_symbol_equations(channel, received * whitening, self.backend)
        return normal_equations(self.channel, self.received, self.backend)

    def _varying_channel(self) -> VaryingChannel:
        response, received = self.observation.decorrelated()
        return VaryingChannel.of(
            response.expand(-1, -1, -1, self.times),
            received,
            self.noise_var.rsqrt(),
            self.observation.amplitudes,
            parts=self.modulation.parts,
        )

    def _varying_equations(self) -> _VaryingEquations:
        return _VaryingEquations(*varying_equations(self._varying_channel(), self.backend))

    def _band(self) -> Tensor:
        channel = self.channel.double()
        taps = self.channel.shape[-1]
        # shifted[..., lag, l] is the tap l - lag: what a symbol `lag` later puts on the same
        # sample.
        shifted = torch.stack([pad(channel, (lag, -lag)) for lag in range(taps)], 2).flatten(2, 3)
        if self.trust is None:
            return torch.einsum("bndl,bnel->bde", channel, shifted).unsqueeze(1)
        products = torch.einsum("bndl,bnel->bnlde", channel, shifted)
        return torch.einsum(
            "bntl,bnlde->btde", self.trust.double().square().unfold(-1, taps, 1), products
        )

    def coupling(self) -> tuple[Tensor, Tensor]:
        """H'H without its diagonal, [B, D, D, 1 or T], and H'r. Not for channels with memory."""
        return self.kept("coupling", self._coupling)

    def _coupling(self) -> tuple[Tensor, Tensor]:
        if self.varies:
            gram, matched = (x.to(self.noise_var.dtype) for x in self.equations())
        else:
            matrices = self.channel.squeeze(-1)
            gram = (matrices.mT @ matrices).unsqueeze(-1)
            matched = self.match(self.received)
        off_diagonal = 1 - torch.eye(self.dims, dtype=gram.dtype, device=gram.device)
        return gram * off_diagonal.unsqueeze(-1), matched

    def misfit(self, mean: Tensor, variance: Tensor | None = None) -> Tensor:
        """E |r - H x|^2 / 2 for independent x with these moments, [B]. None is no variance."""
        if self.varies:  # the real form of such a channel is large, and its equations are at hand
            variance = torch.zeros_like(mean) if variance is None else variance
            found = self.kept("varying equations", self._varying_equations)
            rest = misfit(found.gram, found.matched, mean, variance, backend=self.backend)
            return (found.energy.sum((1, 2)) / 2 + rest).to(mean.dtype)
        if self.has_memory:
            total = self.residual(mean).square().sum((1, 2))
        else:
            total = residual_energy(self.channel, mean, self.received, self.backend)
        if variance is not None:
            total = total + weighted_sum(self.power(), variance).sum(1)
        return total / 2

    def cavity(self, mean: Tensor, variance: Tensor) -> Cavity:
        """What the samples and the other dimensions' Gaussian priors say of each dimension."""
        solve = banded.cavity if self.has_memory else gaussian.cavity
        return Cavity(*solve(*self.equations(), mean, variance, backend=self.backend))

    @property
    def is_one_symbol(self) -> bool:
        """Whether each sample has one symbol, whose parts do not interfere with each other."""
        is_circular = self.modulation.parts == 1 or self.observation.received.is_complex()
        return self.dims == self.modulation.parts and is_circular and not self.has_memory

    def matched_cavity(self) -> tuple[Tensor, Tensor]:
        """Where `is_one_symbol` holds: the cavity's shift and precision, whatever the priors."""
        response, received = self.observation.decorrelated()
        whitening = self.noise_var.rsqrt()
        gains = response[:, :, 0] * (whitening * self.observation.amplitudes.unsqueeze(2))
        matched = (gains.conj() * (received * whitening)).sum(1)
        power = (gains.conj() * gains).real.sum(1, keepdim=True)
        shift = matched.real.unsqueeze(1) if self.dims == 1 else torch.view_as_real(matched).mT
        return shift, power.expand_as(shift)

    def fused_extrinsic(self, prior: Tensor, sweeps: gaussian.Sweeps) -> Tensor | None:
        """The LLRs of the cavity after these sweeps of EP, if one kernel can give them."""
        if self.has_memory or not use_kernel(self.backend, prior):
            return None
        if self.varies and "varying equations" not in self._kept:
            channel = self._varying_channel()
            found = gaussian.detect_varying(self.modulation, channel, prior, sweeps, self.backend)
            if found is not None:
                return found
        equations = self.equations()
        return gaussian.detect_fused(self.modulation, *equations, prior, sweeps, self.backend)
