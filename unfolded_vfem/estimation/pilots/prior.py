"""What is believed of a channel before a slot is seen."""

import hashlib
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, special
from torch import Tensor, nn

from ...channel.arguments import Numbers
from ...channel.grid import OFDMGrid
from ...kernels.checks import check_tensor

BAND = 96  # the most subcarriers that are estimated together
# A narrower prior's longest delay, times the subcarrier spacing: the cyclic prefix, and a part.
NARROW_DELAYS = (0.09, 0.0225)
NARROW_DOPPLERS = (1, 0.4, 0.16, 0.06)  # of the Doppler shift of the prior that is narrowed


class Narrowing(NamedTuple):
    """A prior that stands in for the caller's in some slots."""

    delay: float  # one of NARROW_DELAYS
    doppler: float  # one of NARROW_DOPPLERS


def _covariances(name: str, values: Numbers) -> Tensor:
    """As [1 or K, n, n, 2], with unit power. Real, because casting a module drops phases."""
    matrices = torch.as_tensor(values).detach().cpu().to(torch.complex128).resolve_conj()
    if matrices.dim() not in (2, 3) or not 0 < matrices.shape[-1] == matrices.shape[-2]:
        raise ValueError(f"{name} must have shape [n, n] or [K, n, n], got {list(matrices.shape)}")
    matrices = matrices.reshape(-1, *matrices.shape[-2:])
    matrices = matrices / matrices.diagonal(0, 1, 2).real.mean(1).abs().view(-1, 1, 1)
    is_hermitian = torch.allclose(matrices, matrices.mH, atol=1e-4)
    margin = 1e-4 * matrices.shape[-1] * torch.eye(matrices.shape[-1], device="cpu")
    if not is_hermitian or torch.linalg.cholesky_ex(matrices + margin).info.any():
        raise ValueError(f"{name} must be a covariance: finite, Hermitian and not negative")
    return torch.view_as_real(matrices.contiguous()).clone()


class ChannelPrior(nn.Module):
    """A Gaussian prior on each user's channel to each antenna.

        E h[s, f] conj(h[t, g]) = p time[s, t] frequency[f, g]

    Both are [n, n], or [K, n, n] for each user's own; on a grid of other than K users their mean
    serves. The power p is `ChannelEM`'s to estimate. A grid wider than `frequency` is cut into
    bands. For a `Preamble`, `time` is the covariance of the taps and `frequency` is [[1]].

    Args:
        tolerance: eigenvectors with less than this share of the power are dropped.

    Examples:
        >>> import unfolded_vfem as vfem
        >>> grid = vfem.OFDMGrid.comb(users=2, subcarriers=48)
        >>> vfem.ChannelPrior.generic(grid, max_delay=1e-6, max_doppler=400)
        ChannelPrior(symbols=14, subcarriers=96)
    """

    time: Tensor
    frequency: Tensor
    tolerance: Tensor

    def __init__(
        self, time: Numbers, frequency: Numbers = ((1.0,),), *, tolerance: float = 1e-4
    ) -> None:
        super().__init__()
        if not 0 < tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, got {tolerance}")
        self.register_buffer("time", _covariances("time", time))
        self.register_buffer("frequency", _covariances("frequency", frequency))
        self.register_buffer("tolerance", torch.tensor(tolerance, dtype=torch.float64))

    @classmethod
    def generic(
        cls, grid: OFDMGrid, max_delay: float = 3e-6, max_doppler: float = 100.0
    ) -> "ChannelPrior":
        """Jakes's spectrum up to `max_doppler` (Hz), and delays that die out by `max_delay` (s).

        The delay profile falls by 26 dB up to there. A hundredth of the power lies evenly from
        -0.1 to 2.5 times `max_delay`, so that `ChannelEM` can adapt to early timing and late
        echoes.
        """
        if not isinstance(grid, OFDMGrid):
            raise TypeError(f"expected an OFDMGrid, got {type(grid).__name__}")
        if not 0 <= max_delay * grid.subcarrier_spacing <= 1:
            longest = 1 / grid.subcarrier_spacing
            raise ValueError(f"max_delay must be 0 to {longest:.3g} seconds, got {max_delay}")
        if not 0 <= max_doppler <= grid.subcarrier_spacing:
            raise ValueError(f"max_doppler must be 0 to the subcarrier spacing, got {max_doppler}")
        turns = np.arange(BAND) * grid.subcarrier_spacing * max_delay
        rate = 6 + 2j * math.pi * turns
        falling = (1 - np.exp(-rate)) / rate
        even = np.sinc(2.6 * turns) * np.exp(-2.4j * math.pi * turns)
        lags = np.arange(grid.symbols) * grid.symbol_duration
        time = special.j0(2 * math.pi * max_doppler * lags)
        return cls(
            linalg.toeplitz(time), linalg.toeplitz(0.99 * falling / falling[0] + 0.01 * even)
        )

    @classmethod
    def fit(cls, channels: Tensor) -> "ChannelPrior":
        """From samples [B, N, K, S, F]. Each user gets its own; a slot's path loss is left out."""
        channels = torch.from_numpy(channels) if isinstance(channels, np.ndarray) else channels
        check_tensor("channels", channels)
        if channels.dim() != 5 or not channels.numel():
            raise ValueError(
                f"channels must have shape [B, N, K, S, F], got {list(channels.shape)}"
            )
        width = min(BAND, channels.shape[-1])
        time = frequency = torch.zeros(())
        for part in channels.detach().split(max(1, (1 << 21) // channels[0].numel())):
            part = part.to(torch.complex128).movedim(2, 0)
            norms = torch.linalg.vector_norm(part, dim=(2, 3, 4), keepdim=True)
            part = part / norms.where(norms > 0, 1)
            by_time = part.movedim(3, 1).flatten(2)
            by_band = part.unfold(-1, width, width).flatten(1, -2)
            time = time + (by_time @ by_time.mH).cpu()
            frequency = frequency + (by_band.mT @ by_band.conj()).cpu()
        if not (time.isfinite().all() and time.flatten(1).any(1).all()):
            raise ValueError("channels must be finite, and not all zero for any user")
        return cls(time, frequency)

    def copied(self) -> "ChannelPrior":
        """With tensors of its own. It is far quicker than to check them again."""
        copy = ChannelPrior.__new__(ChannelPrior)
        nn.Module.__init__(copy)
        for name, values in self.named_buffers():
            copy.register_buffer(name, values.clone())
        return copy

    def doppler_turn(self) -> float:
        """The radians a symbol of the Doppler shift at which Jakes's spectrum changes as fast."""
        (time,) = self.factors(1)[0]
        lagged = np.diagonal(time, 1).real
        return 2 * math.sqrt(max(0, 1 - lagged.mean())) if len(lagged) else 0.0

    def narrowed(self, narrowing: Narrowing) -> "ChannelPrior":
        """With Jakes's spectrum, and with delays that lie evenly from -0.1 to 1 of the longest."""
        turns = np.arange(BAND) * narrowing.delay
        frequency = np.sinc(1.1 * turns) * np.exp(-0.9j * math.pi * turns)
        time = special.j0(narrowing.doppler * self.doppler_turn() * np.arange(self.time.shape[1]))
        return ChannelPrior(linalg.toeplitz(time), linalg.toeplitz(frequency))

    def factors(self, users: int) -> list[np.ndarray]:
        """`time` and `frequency` as complex arrays [1 or users, n, n]."""
        both = [x.detach().cpu().double().numpy() @ [1, 1j] for x in (self.time, self.frequency)]
        return [x if len(x) == users else x.mean(0, keepdims=True) for x in both]

    def extra_repr(self) -> str:
        return f"symbols={self.time.shape[1]}, subcarriers={self.frequency.shape[1]}"


Edits = list[tuple[int, int]]


def edits_of(prior: ChannelPrior | None) -> Edits:
    """Changes when one of its tensors is replaced or written to."""
    tensors = () if prior is None else (prior.time, prior.frequency, prior.tolerance)
    versions = [0 if x.is_inference() else x._version for x in tensors]  # private: no public one
    return list(zip(map(id, tensors), versions, strict=True))


@dataclass(frozen=True)
class PriorContent:
    """A copy of a prior, which is equal to that of any prior with the same numbers."""

    digest: bytes
    prior: ChannelPrior = field(compare=False)

    @classmethod
    def of(cls, prior: "ChannelPrior | PriorContent") -> "PriorContent":
        if isinstance(prior, PriorContent):
            return prior
        if torch.compiler.is_exporting() and type(prior.time) is not Tensor:
            raise ValueError(
                "torch.export hides the numbers of a ChannelPrior, from which the estimator is "
                "built. Export with estimate=ChannelEM() without a prior, or with pilot-ls"
            )
        digest = hashlib.sha256()
        for values in prior.time, prior.frequency, prior.tolerance:
            digest.update(repr(values.shape).encode())
            digest.update(values.detach().cpu().double().contiguous().numpy().data)
        return cls(digest.digest(), prior.copied())

    def check_times(self, count: int, kind: str) -> None:
        if (covered := self.prior.time.shape[1]) < count:
            raise ValueError(f"the prior covers {covered} {kind}, not {count}")
