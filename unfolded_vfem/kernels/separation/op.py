"""The op of the separation. tensor.py has the equations."""

import torch
from torch import Tensor

from ..symbolwise import SymbolwiseOp, as_pairs, from_pairs
from . import tensor
from .tensor import Separation

_MOST_PRODUCTS = 1600  # antennas times columns squared; more make a kernel slow to compile
_INPUTS = ("received", "channels", "mean", "variance", "precision")


def _packed(
    received: Tensor, channels: Tensor, mean: Tensor, variance: Tensor, precision: Tensor
) -> list[Tensor]:
    signals = map(as_pairs, (received, channels.flatten(1, 2), mean))
    return [*signals, variance.unsqueeze(-1), precision.unsqueeze(-1)]


def _unpacked(
    received: Tensor, channels: Tensor, mean: Tensor, variance: Tensor, precision: Tensor
) -> list[Tensor]:
    by_antenna = from_pairs(channels).unflatten(1, (received.shape[1], -1))
    return [from_pairs(received), by_antenna, from_pairs(mean), variance[..., 0], precision[..., 0]]


def _twin(*arguments: Tensor) -> tuple[Tensor, ...]:
    cleaned, pull, *sums = tensor.separate(*_unpacked(*arguments[:-1]))
    return as_pairs(cleaned), as_pairs(pull.flatten(1, 2)), torch.cat(sums, 1).unsqueeze(-1)


def _empty(
    received: Tensor, channels: Tensor, mean: Tensor, variance: Tensor, *_: object
) -> list[Tensor]:
    frames, antennas, times = received.shape[:3]
    sums = 2 * (antennas + variance.shape[1] - mean.shape[1])
    shapes = received.shape, channels.shape, (frames, sums, times, 1)
    return [received.new_empty(shape) for shape in shapes]


separation_op = SymbolwiseOp(
    "separation",
    _INPUTS,
    3,
    program="separation.cpu:separate",
    twin=_twin,
    empty=_empty,
)


def separate(
    received: Tensor, channels: Tensor, mean: Tensor, variance: Tensor, precision: Tensor
) -> Separation:
    """As `tensor.separate`."""
    inputs = received, channels, mean, variance, precision
    _, antennas, count, _ = channels.shape
    if antennas * count**2 > _MOST_PRODUCTS:
        return tensor.separate(*inputs)
    cleaned, pull, sums = separation_op(*_packed(*inputs), "", backend="auto")
    interferers = count - mean.shape[1]
    return Separation(
        torch.view_as_complex(cleaned.contiguous()),
        torch.view_as_complex(pull.contiguous()).view(channels.shape),
        *sums[..., 0].split([antennas, antennas, interferers, interferers], 1),
    )


def _leftover_twin(*arguments: Tensor) -> tuple[Tensor]:
    return (torch.stack(tensor.leftover(*_unpacked(*arguments[:-1])), 1).unsqueeze(-1),)


leftover_op = SymbolwiseOp(
    "leftover",
    _INPUTS,
    1,
    program="separation.cpu:leftover",
    twin=_leftover_twin,
    empty=lambda received, *_: [received.new_empty(received.shape[0], 2, received.shape[2], 1)],
)


def leftover(
    received: Tensor, channels: Tensor, mean: Tensor, variance: Tensor, precision: Tensor
) -> tuple[Tensor, Tensor]:
    """As `tensor.leftover`."""
    inputs = received, channels, mean, variance, precision
    if channels.shape[1] * channels.shape[2] > _MOST_PRODUCTS // 4:
        return tensor.leftover(*inputs)
    (sums,) = leftover_op(*_packed(*inputs), "", backend="auto")
    return sums[:, 0, :, 0], sums[:, 1, :, 0]
