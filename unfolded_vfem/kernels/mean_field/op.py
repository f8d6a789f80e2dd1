"""The mean-field op. tensor.py has the equations and shapes."""

from typing import Any

from torch import Tensor

from ..library import define_gradient, define_op, lazy, use_kernel
from .tensor import sweeps_tensor

_INPUTS = "Tensor coupling, Tensor matched, Tensor prior, Tensor mean, Tensor extrinsic"
sweeps_op = define_op(
    f"mean_field({_INPUTS}, Tensor steps, int first) -> (Tensor, Tensor)",
    lambda _, matched, *rest: (matched.new_empty(matched.shape), matched.new_empty(matched.shape)),
    CPU=lazy("mean_field.cpu:forward"),
)
sweeps_backward_op = define_op(
    f"mean_field_backward({_INPUTS}, Tensor mean_grad, Tensor extrinsic_grad, Tensor steps,"
    " int first) -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    lambda *args: tuple(x.new_empty(x.shape) for x in (*args[:5], args[7])),
    CPU=lazy("mean_field.cpu:backward"),
)
define_gradient(
    sweeps_op,
    lambda inputs, _, *given: sweeps_backward_op(*inputs[:5], *given, *inputs[5:]),
    sweeps_tensor,
)


def sweeps(*args: Any, backend: str) -> tuple[Tensor, Tensor]:
    """(mean, extrinsic) from (coupling, matched, prior, mean, extrinsic, steps, first)."""
    return sweeps_op(*args) if use_kernel(backend, args[1]) else sweeps_tensor(*args)
