"""The Gaussian cavity of a channel with memory. tensor.py has the shapes."""

from torch import Tensor

from ..library import define_op, lazy, needs_gradient, use_kernel
from .tensor import cavity_tensor

cavity_op = define_op(
    "banded_cavity(Tensor band, Tensor matched, Tensor mean, Tensor variance)"
    " -> (Tensor, Tensor, Tensor)",
    lambda _, __, mean, ___: tuple(
        mean.new_empty(shape) for shape in (mean.shape, mean.shape, (mean.shape[0], 1, 1))
    ),
    CPU=lazy("banded.cpu:cavity"),
)


def cavity(*inputs: Tensor, backend: str) -> tuple[Tensor, ...]:
    """From (band, matched, mean, variance). Gradients come from the twin."""
    is_fast = use_kernel(backend, inputs[1]) and not needs_gradient(*inputs)
    return cavity_op(*inputs) if is_fast else cavity_tensor(*inputs)
