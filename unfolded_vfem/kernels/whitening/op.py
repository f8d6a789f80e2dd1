"""The op of the whitening. tensor.py has the equations."""

import torch
from torch import Tensor

from ..symbolwise import SymbolwiseOp, as_pairs, from_pairs
from . import tensor

_MOST_PRODUCTS = 1600  # antennas times interferers times columns; more are slow to compile


def _twin(
    received: Tensor, response: Tensor, interferers: Tensor, noise: Tensor, _: str
) -> tuple[Tensor, ...]:
    channels = (
        from_pairs(x).unflatten(1, (received.shape[1], -1)) for x in (response, interferers)
    )
    users, others = channels
    samples, users, variance = tensor.whitened(from_pairs(received), users, others, noise[..., 0])
    return as_pairs(samples), as_pairs(users.flatten(1, 2)), variance.unsqueeze(-1)


def _empty(received: Tensor, response: Tensor, *_: object) -> list[Tensor]:
    shapes = received.shape, response.shape, (received.shape[0], 1, received.shape[2], 1)
    return [received.new_empty(shape) for shape in shapes]


whitening_op = SymbolwiseOp(
    "whitening",
    ("received", "response", "interferers", "noise"),
    3,
    program="whitening.cpu:whitened",
    twin=_twin,
    empty=_empty,
)


def whitened(
    received: Tensor, response: Tensor, interferers: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """As `tensor.whitened`."""
    _, antennas, count, _ = interferers.shape
    is_small = antennas * count * (count + response.shape[2]) <= _MOST_PRODUCTS
    if not (is_small and received.is_complex()):
        return tensor.whitened(received, response, interferers, noise)
    signals = map(as_pairs, (received, response.flatten(1, 2), interferers.flatten(1, 2)))
    samples, users, variance = whitening_op(*signals, noise.unsqueeze(-1), "", backend="auto")
    users = torch.view_as_complex(users.contiguous()).view(response.shape)
    return torch.view_as_complex(samples.contiguous()), users, variance[..., 0]
