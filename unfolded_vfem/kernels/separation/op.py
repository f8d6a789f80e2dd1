"""The op of the separation. tensor.py has the equations."""

import torch
from torch import Tensor

from ..symbolwise import SymbolwiseOp
from . import tensor
from .tensor import Separation

_MOST_PRODUCTS = 1600  # antennas times columns squared; more make a kernel slow to compile


def _parts(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj())


def _complex(parts: Tensor) -> Tensor:
    return torch.complex(parts[..., 0], parts[..., 1])


def _twin(
    received: Tensor, channels: Tensor, mean: Tensor, variance: Tensor, precision: Tensor, _: str
) -> tuple[Tensor, ...]:
    by_antenna = _complex(channels).unflatten(1, (received.shape[1], -1))
    cleaned, pull, *sums = tensor.separate(
        _complex(received), by_antenna, _complex(mean), variance[..., 0], precision[..., 0]
    )
    return _parts(cleaned), _parts(pull.flatten(1, 2)), torch.cat(sums, 1).unsqueeze(-1)


def _empty(
    received: Tensor, channels: Tensor, mean: Tensor, variance: Tensor, *_: object
) -> list[Tensor]:
    frames, antennas, times = received.shape[:3]
    sums = 2 * (antennas + variance.shape[1] - mean.shape[1])
    shapes = received.shape, channels.shape, (frames, sums, times, 1)
    return [received.new_empty(shape) for shape in shapes]


separation_op = SymbolwiseOp(
    "separation",
    ("received", "channels", "mean", "variance", "precision"),
    3,
    program="separation.cpu:separate",
    twin=_twin,
    empty=_empty,
)


def separate(
    received: Tensor, channels: Tensor, mean: Tensor, variance: Tensor, precision: Tensor
) -> Separation:
    """As `tensor.separate`."""
    _, antennas, count, _ = channels.shape
    if antennas * count**2 > _MOST_PRODUCTS:
        return tensor.separate(received, channels, mean, variance, precision)
    signals = map(_parts, (received, channels.flatten(1, 2), mean))
    cleaned, pull, sums = separation_op(
        *signals, variance.unsqueeze(-1), precision.unsqueeze(-1), "", backend="auto"
    )
    interferers = count - mean.shape[1]
    return Separation(
        torch.view_as_complex(cleaned.contiguous()),
        torch.view_as_complex(pull.contiguous()).view(channels.shape),
        *sums[..., 0].split([antennas, antennas, interferers, interferers], 1),
    )
