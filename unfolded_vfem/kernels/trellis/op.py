"""The BCJR op, and the choice of its back end. See tensor.py for shapes and the table."""

from typing import Any

import torch
from torch import Tensor

from ..availability import cpu_kernels_work
from ..library import (
    backend_name,
    define_gradient,
    define_op,
    is_transformed,
    lazy,
    needs_gradient,
    runs_untaped,
    use_kernel,
)
from ..limits import llr_limit
from ..triton_use import has_no_device, passes_check
from . import tensor

BACKENDS = ("auto", "tensor", "cpu", "triton")
TRITON_STATES = 1024  # one program holds a step's metrics in registers

_FORWARD = {"cpu": lazy("trellis.cpu_launch:forward"), "triton": lazy("trellis.cuda:forward")}
_BACKWARD = {"cpu": lazy("trellis.cpu_launch:backward"), "triton": lazy("trellis.cuda:backward")}

trellis_op = define_op(
    "trellis(Tensor llr, Tensor prior, Tensor table, SymInt info_bits, int wanted, bool max_log,"
    " str backend) -> (Tensor, Tensor)",
    lambda llr, prior, table, info_bits, wanted, *_: (
        llr.new_empty(llr.shape[0], info_bits),
        llr.new_empty(*llr.shape[:2], wanted),
    ),
    CompositeExplicitAutograd=lambda *args: _FORWARD[args[-1]](*args[:-1]),
)
trellis_backward_op = define_op(
    "trellis_backward(Tensor llr, Tensor prior, Tensor table, Tensor info_grad,"
    " Tensor extrinsic_grad, bool max_log, str backend) -> (Tensor, Tensor)",
    lambda llr, prior, *_: (prior.new_empty(prior.shape), llr.new_empty(llr.shape)),
    CompositeExplicitAutograd=lambda *args: _BACKWARD[args[-1]](*args[:-1]),
)
total_weight_op = define_op(
    "trellis_total_weight(Tensor llr, Tensor prior, Tensor table, bool max_log) -> Tensor",
    lambda llr, *_: llr.new_empty(llr.shape[0]),
    CPU=lazy("trellis.cpu_launch:total_weight"),
)


def total_weight(llr: Tensor, prior: Tensor, table: Tensor, *, max_log: bool) -> Tensor:
    """`tensor.total_weight`, from the kernel where no gradient is needed."""
    is_fast = use_kernel("auto", llr) and not needs_gradient(llr, prior)
    return (total_weight_op if is_fast else tensor.total_weight)(llr, prior, table, max_log)


_forward_interleaved = lazy("trellis.cpu_launch:forward_interleaved")
_LONGEST_INTERLEAVED = 8192  # coded bits, which the kernel then holds all at once


def decode_interleaved(
    llr: Tensor, order: Tensor, table: Tensor, info_bits: int, *, outputs: int, max_log: bool
) -> tuple[Tensor, Tensor] | None:
    """`decode` between `permute` and its inverse, which are its twin, for `llr` [B, K, n].

    None where the kernel does not apply; it has no gradient.
    """
    if not runs_untaped("auto", llr):
        return None
    is_float = llr.dtype in (torch.float32, torch.float64)
    if not (is_float and order.dtype == torch.int32 and llr.shape[-1] <= _LONGEST_INTERLEAVED):
        return None
    return _forward_interleaved(llr, order, table.cpu(), info_bits, outputs, max_log)


def _gradient(inputs: Any, outputs: Any, *gradients: Tensor) -> tuple[Tensor, Tensor]:
    llr, prior, table, _, _, max_log, backend = inputs
    limit = llr_limit(llr.dtype)
    unsaturated = [
        g * (limit - out.abs()).sign() for g, out in zip(gradients, outputs, strict=True)
    ]
    prior_grad, llr_grad = trellis_backward_op(llr, prior, table, *unsaturated, max_log, backend)
    return llr_grad, prior_grad


define_gradient(trellis_op, _gradient, lambda *args: tensor.decode(*args[:-1]), keep_outputs=True)

_triton_works: dict[torch.device, bool] = {}


def _check_triton(device: torch.device) -> None:
    """Raise unless the Triton kernels agree with the tensor trellis on a two-state code."""
    table = torch.tensor([[0, 1, 0, 1], [0, 7, 4, 3], [0, 1, 0, 1], [0, 4, 7, 3], [1, 1, 0, 1]])
    table = table.view(5, 2, 2).to(device)
    llr = torch.arange(24.0, device=device).mul(1.7).sin().view(2, 6, 2)
    prior = llr[..., 0].cos()
    for max_log in (False, True):
        inputs = llr.clone().requires_grad_(), prior.clone().requires_grad_()
        expected = tensor.decode(*inputs, table, 6, 2, max_log)
        gradients = torch.autograd.grad(expected, inputs, (prior, llr))
        actual = (
            *_FORWARD["triton"](llr, prior, table, 6, 2, max_log),
            *_BACKWARD["triton"](llr, prior, table, prior, llr, max_log)[::-1],
        )
        for got, want in zip(actual, (*expected, *gradients), strict=True):
            if not torch.allclose(got, want, atol=1e-3):
                raise RuntimeError("its results differ from the tensor trellis")


def triton_works(device: torch.device) -> bool:
    """Check the kernel at its first use on a device, and warn once if it cannot be used."""
    return passes_check("BCJR", _check_triton, _triton_works, device)


# What torch.compiler.assume_constant_result does, without importing torch._dynamo.
triton_works._dynamo_marked_constant = True  # type: ignore[attr-defined]  # private: see above


def runs_on_tensors(backend: str, states: int, device: torch.device) -> bool:
    """Whether `backend` means the tensor trellis on this device."""
    if device.type == "cpu" and backend not in ("tensor", "triton"):
        return not cpu_kernels_work()
    if backend != "auto":
        return backend == "tensor"
    return device.type != "cuda" or states > TRITON_STATES or not triton_works(device)


def _choose(llr: Tensor, states: int) -> str:
    if llr.is_cpu:
        return "cpu"
    if not llr.is_cuda or states > TRITON_STATES:
        return "tensor"
    return "triton" if has_no_device(llr) or triton_works(llr.device) else "tensor"


def decode(
    llr: Tensor,
    prior: Tensor,
    table: Tensor,
    info_bits: int,
    *,
    wanted: int,
    max_log: bool,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """`tensor.decode` on any back end."""
    states = table.shape[1]
    backend = backend_name(backend)
    if is_transformed():
        backend = "tensor"
    elif backend == "auto":
        backend = _choose(llr, states)
    if backend == "tensor" or (backend == "cpu" and llr.is_cpu and not cpu_kernels_work()):
        return tensor.decode(llr, prior, table, info_bits, wanted, max_log)
    if backend == "cpu" and not llr.is_cpu:
        raise ValueError(f"backend 'cpu' needs CPU tensors, got {llr.device}")
    if backend == "triton" and states > TRITON_STATES:
        raise ValueError(f"backend 'triton' takes up to {TRITON_STATES} states, got {states}")
    if backend == "cpu" and runs_untaped(backend, llr, prior):  # the op's wrappers take a while
        return _FORWARD[backend](llr, prior, table, info_bits, wanted, max_log)
    return trellis_op(llr, prior, table, info_bits, wanted, max_log, backend)
