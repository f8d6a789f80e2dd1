"""Constellations by name or by their points, and the modulator."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn.functional import pad

from ..kernels.checks import check_bits
from ..kernels.library import has_values
from ..kernels.mapping.tensor import Mapping, Square
from ..support.limits import MAX_POINT_BITS
from ..support.messages import one_of, usual_name
from ..support.registry import MODULATIONS

Modulation = Mapping
NameOrPoints = str | Modulation | Tensor | ArrayLike


class PhaseShift(Mapping):
    """8PSK with Gray labels: the point at the angle i pi / 4 has the label i XOR (i >> 1)."""

    name = "8psk"
    bits = 3
    depth = 3
    parts = 2

    def table(self, like: Tensor) -> Tensor:
        label = torch.arange(8, device=like.device)
        angle = (label ^ label >> 1 ^ label >> 2).to(like.dtype) * (math.pi / 4)
        return torch.stack([angle.cos(), angle.sin()], 1)


class Constellation(nn.Module, Mapping):
    """A user's points, as they are. The bits of the index, first bit highest, are the label."""

    points: Tensor

    def __init__(self, points: Tensor) -> None:
        super().__init__()
        count = points.shape[0] if points.dim() == 1 else 0
        if not 2 <= count <= 1 << MAX_POINT_BITS or count & count - 1:
            raise ValueError(
                f"a constellation is a vector of 2^m points, for m from 1 to {MAX_POINT_BITS}; "
                f"got the shape {list(points.shape)}"
            )
        if has_values(points) and not points.isfinite().all():
            raise ValueError("the constellation contains NaN or infinity")
        if isinstance(points, nn.Parameter):
            self.points = points
        else:
            self.register_buffer("points", points, persistent=False)
        self.name = "points"
        self.parts = 2 if points.is_complex() else 1
        self.bits = self.depth = int(count).bit_length() - 1

    def table(self, like: Tensor) -> Tensor:
        points = self.points.resolve_conj()
        return (torch.view_as_real(points) if self.parts == 2 else points[:, None]).to(like)


def modulation_of(modulation: NameOrPoints) -> Modulation:
    """From a name, or from points."""
    if isinstance(modulation, str):
        name = one_of("modulation", usual_name(modulation), MODULATIONS)
        return PhaseShift() if name == "8psk" else Square(name)
    if isinstance(modulation, Mapping):
        return modulation
    if not isinstance(modulation, Tensor):
        try:
            modulation = torch.from_numpy(np.array(modulation) * 1.0)
        except (TypeError, ValueError):
            raise TypeError(f"modulation must be a name or points, got {modulation!r}") from None
    return Constellation(modulation)


def is_same_modulation(one: Modulation, other: Modulation) -> bool:
    if isinstance(one, Constellation) and isinstance(other, Constellation):
        return one.points is other.points or one.points.tolist() == other.points.tolist()
    return one.name == other.name


def mean_energy(scheme: Modulation) -> float:
    if not isinstance(scheme, Constellation):
        return 1.0
    return float(scheme.points.detach().abs().double().square().mean())


def symbol_vectors(scheme: Modulation, groups: int, like: Tensor) -> Tensor:
    """The real dimensions [2^(groups depth), groups span] of every pattern of the groups' bits."""
    patterns = torch.arange(1 << groups * scheme.depth, device=like.device).unsqueeze(-1)
    shifts = torch.arange(groups - 1, -1, -1, device=like.device) * scheme.depth
    labels = patterns >> shifts & (1 << scheme.depth) - 1
    return scheme.table(like).index_select(0, labels.flatten()).view(labels.shape[0], -1)


def modulate(bits: Tensor, modulation: NameOrPoints = "bpsk") -> Tensor:
    """Bits [..., n] to symbols [..., ceil(n / m)]; zeros fill the last one.

    `modulation` is a name, for symbols of unit mean energy, or 2^m points, which gradients reach.
    BPSK is real, with bit 0 sent as +1. Float64 bits give double precision.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> vfem.modulate(torch.tensor([0, 0, 1, 0]), "16qam") * 10**0.5
        tensor([3.+1.j])
        >>> vfem.modulate(torch.tensor([0, 0, 1, 0]), "16qam-802.11") * 10**0.5
        tensor([-3.+3.j])
    """
    check_bits(bits)
    scheme = modulation_of(modulation)
    dtype = torch.float64 if bits.dtype == torch.float64 else torch.float32
    signs = torch.rsub(bits.to(dtype), 1, alpha=2)
    if scheme.name == "bpsk":
        return signs
    signs = pad(signs, (0, -bits.shape[-1] % scheme.bits), value=1.0)
    grouped = scheme.by_dimension(signs.reshape(-1, 1, signs.shape[-1]))
    if isinstance(scheme, Square):
        parts = scheme.level(grouped.unbind(2)).unbind(1)
    else:
        labels = torch.zeros_like(grouped[:, 0, 0], dtype=torch.int64)
        for bit in grouped[:, 0].unbind(1):
            labels = 2 * labels + (bit < 0)
        parts = scheme.table(signs).index_select(0, labels.flatten()).unbind(1)
    symbols = torch.complex(*parts) if scheme.parts == 2 else parts[0]
    return symbols.reshape(*bits.shape[:-1], signs.shape[-1] // scheme.bits)
