"""The Gaussian cavity op. tensor.py has the equations and shapes."""

from typing import Any

from torch import Tensor

from ..library import define_gradient, define_op, lazy, needs_gradient, use_kernel
from ..mapping.tensor import Mapping
from .tensor import cavity_tensor


def _cavity_shapes(gram: Tensor, matched: Tensor, mean: Tensor, variance: Tensor) -> Any:
    frames, dims, times = mean.shape
    return tuple(mean.new_empty(frames, rows, times) for rows in (dims, dims, 1))


_INPUTS = "Tensor gram, Tensor matched, Tensor mean, Tensor variance"
cavity_op = define_op(
    f"gaussian_cavity({_INPUTS}) -> (Tensor, Tensor, Tensor)",
    _cavity_shapes,
    CPU=lazy("gaussian.cpu:cavity"),
)
cavity_backward_op = define_op(
    f"gaussian_cavity_backward({_INPUTS}, Tensor shift_grad, Tensor precision_grad,"
    " Tensor log_det_grad) -> (Tensor, Tensor, Tensor, Tensor)",
    lambda *inputs: tuple(x.new_empty(x.shape) for x in inputs[:4]),
    CPU=lazy("gaussian.cpu_gradient:backward"),
)
define_gradient(
    cavity_op, lambda inputs, _, *given: cavity_backward_op(*inputs, *given), cavity_tensor
)


def cavity(*inputs: Tensor, backend: str) -> tuple[Tensor, Tensor, Tensor]:
    """(shift, precision, log det) from (gram, matched, mean, variance)."""
    return cavity_op(*inputs) if use_kernel(backend, inputs[1]) else cavity_tensor(*inputs)


# The cavity between the ops of mapping/, a tile at a time. Those ops in a row are its twin.
detect_op = define_op(
    "gaussian_detect(Tensor gram, Tensor matched, Tensor prior, Tensor steps, str options,"
    " str damps) -> Tensor",
    lambda gram, matched, prior, *_: prior.new_empty(prior.shape),
    CPU=lazy("gaussian.cpu:detect"),
)


def detect_fused(
    mapping: Mapping, *inputs: Tensor, circular: bool = False, damps: str = "moments", backend: str
) -> Tensor | None:
    """Extrinsic LLRs from (gram, matched, prior LLRs, EP's steps [sweeps, 2]).

    None where the kernel does not apply; it has no gradient.
    """
    if not (mapping.is_square and use_kernel(backend, inputs[1])) or needs_gradient(*inputs):
        return None
    options = f"{mapping.name} circular" if circular else mapping.name
    return detect_op(*inputs, options, damps)
