"""The belief-propagation ops, and the choice among them. tensor.py has the equations and shapes."""

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from ..library import (
    define_gradient,
    define_op,
    is_transformed,
    lazy,
    twin_gradients,
    use_kernel,
)
from ..triton_use import has_no_device, passes_check
from . import tensor
from .tensor import Options

BACKENDS = ("auto", "tensor", "cpu", "triton")
_TRITON_FORWARD = lazy("belief.cuda:forward")
_TRITON_BACKWARD = lazy("belief.cuda_gradient:backward")
_TENSORS = "Tensor channel, Tensor memory, Tensor knobs, Tensor weights, Tensor edges"
_OPTIONS = (
    "int[] groups, int lifting, int iterations, bool min_sum, bool layered, bool early_stop,"
    " bool keeps_messages, bool reports"
)
_BACKWARD = (
    f"({_TENSORS}, Tensor total_grad, Tensor message_grad, {_OPTIONS})"
    " -> (Tensor, Tensor, Tensor, Tensor)"
)


def _shapes(channel: Tensor, *rest: Any) -> Any:
    edges, *settings = rest[3:]
    options = Options._make(settings)
    kept = edges.shape[1] * options.lifting if options.keeps_messages else 0
    widths = channel.shape[1], kept, 2 if options.reports else 0
    return tuple(channel.new_empty(channel.shape[0], width) for width in widths)


def _gradient_shapes(*inputs: Any) -> tuple[Tensor, ...]:
    return tuple(x.new_empty(x.shape) for x in inputs[:4])


def _gradients(backward_op: Any, inputs: Sequence[Any], _: object, *given: Tensor) -> Any:
    return backward_op(*inputs[:5], *given[:2], *inputs[5:])


belief_op = define_op(
    f"belief_propagation({_TENSORS}, {_OPTIONS}) -> (Tensor, Tensor, Tensor)",
    _shapes,
    CPU=lazy("belief.cpu:forward"),
)
belief_backward_op = define_op(
    f"belief_propagation_backward{_BACKWARD}",
    _gradient_shapes,
    CPU=lazy("belief.cpu_gradient:backward"),
)
triton_op = define_op(
    f"belief_propagation_triton({_TENSORS}, {_OPTIONS}) -> (Tensor, Tensor, Tensor)",
    _shapes,
    CompositeExplicitAutograd=_TRITON_FORWARD,
)
triton_backward_op = define_op(
    f"belief_propagation_triton_backward{_BACKWARD}",
    _gradient_shapes,
    CompositeExplicitAutograd=_TRITON_BACKWARD,
)
define_gradient(belief_op, partial(_gradients, belief_backward_op), tensor.decode)
define_gradient(triton_op, partial(_gradients, triton_backward_op), tensor.decode)

_triton_works: dict[torch.device, bool] = {}


def _check_triton(device: torch.device) -> None:
    """Raise unless the kernels agree with the twin, on a code whose checks span several warps."""
    lifting = 100
    edges = torch.tensor([[0, 1, 2, 1, 2, 3], [0, 7, 45, 98, 33, 61]], device=device)
    values = torch.arange(1200.0, device=device).mul(1.7).sin().view(2, -1)
    channel = 3 * values[:, : 4 * lifting] + 1
    knobs = torch.tensor([0.9, 0.1, 0.2], device=device)
    for min_sum, layered in (True, False), (False, True):
        options = Options(
            groups=[1, 3, 1, 3],
            lifting=lifting,
            iterations=3,
            min_sum=min_sum,
            layered=layered,
            early_stop=layered,
            keeps_messages=True,
            reports=True,
        )
        inputs = channel, values, knobs, knobs.new_ones(0, 1), edges, *options
        given = channel.cos(), values.cos(), torch.zeros_like(values[:, :2])
        found = *_TRITON_FORWARD(*inputs), *_gradients(_TRITON_BACKWARD, inputs, None, *given)
        wanted = *tensor.decode(*inputs), *twin_gradients(tensor.decode, inputs, given)[:4]
        for got, want in zip(found, wanted, strict=True):
            if not torch.allclose(got, cast(Tensor, want), rtol=1e-3, atol=1e-3):
                raise RuntimeError("its results differ from the twin's")


def triton_works(device: torch.device) -> bool:
    """Check the kernel at its first use on a device, and warn once if it cannot be used."""
    return passes_check("belief propagation", _check_triton, _triton_works, device)


# What torch.compiler.assume_constant_result does, without importing torch._dynamo.
triton_works._dynamo_marked_constant = True  # type: ignore[attr-defined]  # private: see above


def _uses_triton(backend: str, channel: Tensor) -> bool:
    if is_transformed():
        return False
    if backend == "auto" and channel.is_cuda:
        return has_no_device(channel) or triton_works(channel.device)
    return backend == "triton"


def decode(*tensors: Tensor, options: Options, backend: str) -> tuple[Tensor, Tensor, Tensor]:
    """(total, messages, status) from (channel, memory, knobs, weights, edges)."""
    if _uses_triton(backend, tensors[0]):
        return triton_op(*tensors, *options)
    return (belief_op if use_kernel(backend, tensors[0]) else tensor.decode)(*tensors, *options)
