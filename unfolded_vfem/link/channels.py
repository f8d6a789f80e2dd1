"""Channel models. Each draws the response [B or 1, N, K, 1 or T or L] of a batch of frames.

Every user's column has unit energy, on average if it fades.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels.random.op import FrameRandom
from ..settings.schema import Settings

Draw = Callable[[FrameRandom, torch.dtype, int], Tensor]  # randomness, dtype, symbols in a frame
_GAINS, _DELAYS = 10, 11  # random streams


def _fixed(response: Tensor) -> Draw:
    norms = torch.linalg.vector_norm(response, dim=(0, 2), keepdim=True)
    unit = (response / norms.where(norms > 0, 1)).unsqueeze(0)
    return lambda random, dtype, _: unit.to(random.device, dtype)


def _root(correlation: Tensor) -> Tensor:
    """S with S'S = R: the Cholesky factor, or where R is singular its square root."""
    factor, failed = torch.linalg.cholesky_ex(correlation, upper=True)
    if not failed:
        return factor
    values, vectors = torch.linalg.eigh(correlation)
    return vectors * values.clamp(min=0).sqrt() @ vectors.T


def correlated(settings: Settings) -> Draw:
    users, rho = settings.users, settings.correlation
    if settings.chips not in (None, users):
        raise ValueError(f"a correlated channel has as many chips as users, got {settings.chips}")
    if 1 + (users - 1) * rho < 0:
        raise ValueError(f"{users} signatures cannot all have correlation {rho}")
    return _fixed(_root(rho + (1 - rho) * torch.eye(users, dtype=torch.float64)).unsqueeze(-1))


def random_spreading(settings: Settings) -> Draw:
    chips = settings.chips or settings.users
    return lambda random, dtype, _: (
        (1 - 2 * random.bits(_GAINS, chips, settings.users, 1).to(dtype)) / chips**0.5
    )


def asynchronous(settings: Settings) -> Draw:
    """Random spreading, each user late by a random number of chips, so a symbol spans two taps."""
    synchronous = random_spreading(settings)

    def draw(random: FrameRandom, dtype: torch.dtype, symbols: int) -> Tensor:
        codes = synchronous(random, dtype, symbols)
        chips = codes.shape[1]
        delays = random.words(_DELAYS, 1, settings.users, 1).long() % chips
        sent = torch.arange(chips, device=random.device).view(-1, 1, 1) - delays
        codes = codes.gather(1, sent % chips)
        return torch.cat([codes * (sent >= 0), codes * (sent < 0)], -1)

    return draw


def rayleigh(settings: Settings) -> Draw:
    """Kronecker model, with correlation rho^|i - j| between antennas i and j at each end."""
    antennas, users, rho = (
        settings.chips or settings.users,
        settings.users,
        settings.antenna_correlation,
    )
    if settings.fading == "fast" and settings.paths > 1:
        raise ValueError("fast fading does not go with several paths; use block fading")
    lines = [torch.arange(count, dtype=torch.float64) for count in (antennas, users)]
    roots = [_root(rho ** (line - line[:, None]).abs()) for line in lines] if rho else []

    def draw(random: FrameRandom, dtype: torch.dtype, symbols: int) -> Tensor:
        last = symbols if settings.fading == "fast" else settings.paths
        gains = random.normal(_GAINS, antennas, users, last, dtype=dtype)
        if roots:
            receive, send = (root.to(random.device, dtype) for root in roots)
            gains = torch.einsum("mn,bmjl,jk->bnkl", receive, gains, send)
        return gains / (antennas * settings.paths) ** 0.5

    return draw


def _numbers(values: tuple[object, ...]) -> Tensor:
    numbers = torch.tensor(values, dtype=torch.complex128)
    return numbers if numbers.imag.any() else numbers.real


MODELS: dict[str, Callable[[Settings], Draw]] = {
    "correlated": correlated,
    "random": random_spreading,
    "asynchronous": asynchronous,
    "rayleigh": rayleigh,
    "signatures": lambda settings: _fixed(_numbers(settings.signatures).unsqueeze(-1)),
    "taps": lambda settings: _fixed(_numbers(settings.taps).view(1, 1, -1)),
}


def tap_count(settings: Settings) -> int:
    return 2 if settings.channel == "asynchronous" else len(settings.taps or ()) or settings.paths


def is_complex(settings: Settings) -> bool:
    given = settings.taps or settings.signatures or (0,)
    return (
        settings.channel == "rayleigh"
        or settings.modulation != "bpsk"
        or _numbers(given).is_complex()
    )
