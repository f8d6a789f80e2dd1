"""The mean-field op. tensor.py has the equations and shapes."""

from typing import Any

from torch import Tensor

from ..library import define_gradient, define_op, lazy, use_kernel
from .tensor import sweeps_tensor

_INPUTS = (
    "Tensor coupling, Tensor power, Tensor matched, Tensor prior, Tensor mean, Tensor extrinsic,"
    " Tensor steps"
)
_OPTIONS = "int first, str modulation, bool demap"
sweeps_op = define_op(
    f"mean_field({_INPUTS}, {_OPTIONS}) -> (Tensor, Tensor)",
    lambda *args: (args[3].new_empty(args[3].shape), args[3].new_empty(args[3].shape)),
    CPU=lazy("mean_field.cpu:forward"),
)
sweeps_backward_op = define_op(
    f"mean_field_backward({_INPUTS}, Tensor mean_grad, Tensor extrinsic_grad, {_OPTIONS})"
    f" -> ({', '.join(['Tensor'] * 7)})",
    lambda *args: tuple(x.new_empty(x.shape) for x in args[:7]),
    CPU=lazy("mean_field.cpu:backward"),
)
define_gradient(
    sweeps_op,
    lambda inputs, _, *given: sweeps_backward_op(*inputs[:7], *given, *inputs[7:]),
    sweeps_tensor,
)


def sweeps(*tensors: Tensor, first: int, modulation: str, demap: bool, backend: str) -> Any:
    """(mean, extrinsic) from (coupling, power, matched, prior, mean, extrinsic, steps)."""
    run = sweeps_op if use_kernel(backend, tensors[2]) else sweeps_tensor
    return run(*tensors, first, modulation, demap)
