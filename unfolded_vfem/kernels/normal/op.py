"""The normal equations. Those of a time-varying channel need no real form of it in memory."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..library import lazy, runs_untaped
from ..products.op import multiply
from ..symbolwise import SymbolwiseOp
from .tensor import gram_matrix, varying_twin

_MOST_PRODUCTS = 512  # antennas times users squared; more make a kernel slow to compile
_fill_large = lazy("normal.cpu_large:fill")  # it has no gradient


def _empty(response: Tensor, *rest: Any) -> Any:
    frames, _, times, _ = response.shape
    amplitudes, options = rest[-2:]
    dims = amplitudes.shape[1] * int(options[0])
    return [
        response.new_empty(frames, n, times, 1, dtype=torch.float64) for n in (dims * dims, dims, 1)
    ]


# response [B, N K, T, c] and received [B, N, T, c], with c = 2 if they are complex; one over the
# noise's deviation [B, 1 or N, 1 or T, 1]; and amplitudes [B, K, 1, 1].
equations_op = SymbolwiseOp(
    "normal_equations",
    ("response", "received", "whitening", "amplitudes"),
    3,
    program="normal.cpu:equations",
    twin=lambda *inputs: varying_twin(*inputs[:-1], parts=int(inputs[-1][0])),
    empty=_empty,
)


def normal_equations(channel: Tensor, received: Tensor, backend: str) -> tuple[Tensor, Tensor]:
    """`tensor.normal_equations`, with H'r from the products' kernel where that applies."""
    channel = channel.double()
    return gram_matrix(channel), multiply(channel.transpose(1, 2), received, backend)


def _by_part(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values[..., None]


class VaryingChannel(NamedTuple):
    """The arguments of `equations_op`."""

    tensors: tuple[Tensor, ...]
    options: str
    is_large: bool  # too large for that op's kernel

    @classmethod
    def of(
        cls, response: Tensor, received: Tensor, whitening: Tensor, amplitudes: Tensor, parts: int
    ) -> "VaryingChannel":
        """From an observation's tensors, for symbols with so many real `parts`."""
        _, chips, users, _ = response.shape
        signals = _by_part(response.flatten(1, 2)), _by_part(received)
        return cls(
            tensors=(*signals, whitening[..., None], amplitudes[..., None, None]),
            options=f"{parts} {2 if received.is_complex() else 1}",
            is_large=chips * users**2 > _MOST_PRODUCTS,
        )

    @property
    def times(self) -> int:
        return self.tensors[0].shape[2]

    @property
    def is_complex(self) -> bool:
        return self.tensors[0].shape[3] == 2


def varying_equations(channel: VaryingChannel, backend: str) -> tuple[Tensor, Tensor, Tensor]:
    """H'H [B, D, D, T], H'r [B, D, T] and r'r [B, 1, T]."""
    tensors, options, is_large = channel
    if is_large and options == "2 2" and runs_untaped(backend, *tensors):
        found = _fill_large(_empty(*tensors, options), *tensors)
    else:
        found = equations_op(*tensors, options, backend="tensor" if is_large else backend)
    gram, matched, energy = (x[..., 0] for x in found)
    return gram.unflatten(1, (matched.shape[1], -1)), matched, energy


def one_symbol_equations(channel: Tensor, received: Tensor, backend: str) -> tuple[Tensor, Tensor]:
    """H'H and H'r from complex H [B, N, K, 1] and r [B, N, 1], with unit noise.

    The frames are taken as the symbols of one frame. The results therefore have the frames next to
    each other in memory, which is how the other kernels read them fastest.
    """
    ones = received.real.new_ones(1, 1, 1)
    as_symbols = VaryingChannel.of(
        channel.flatten(1).T.contiguous().view(1, *channel.shape[1:3], -1),
        received.transpose(0, 2),
        ones,
        ones[0].expand(1, channel.shape[2]),
        parts=2,
    )
    gram, matched, _ = varying_equations(as_symbols, backend)
    return gram.transpose(0, 3), matched.transpose(0, 2)
