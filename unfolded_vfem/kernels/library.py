"""Registration of the `vfem::` ops."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

# `torch.library.custom_op` imports torch._dynamo at its first call, which costs seconds.
_LIBRARY = torch.library.Library("vfem", "FRAGMENT")


def lazy(target: str) -> Callable[..., Any]:
    """The function "module:name" of this package, imported when it is first called."""
    module, name = target.split(":")
    return lambda *args: getattr(import_module(f"{__package__}.{module}"), name)(*args)


def define_op(schema: str, fake: Callable[..., Any], **kernels: Callable[..., Any]) -> Any:
    """Define an op from its schema, its shapes, and a kernel for each dispatch key."""
    name = schema.split("(")[0]
    _LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
    for key, function in kernels.items():
        _LIBRARY.impl(name, function, key)
    torch.library.register_fake(f"vfem::{name}", fake, lib=_LIBRARY)
    return getattr(torch.ops.vfem, name).default


def define_gradient(op: Any, backward: Callable[..., Any], keep_outputs: bool = False) -> None:
    """Register `backward(inputs, outputs, *output_gradients)` as the gradient of `op`."""

    def setup(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        tensors = [x for x in inputs if isinstance(x, Tensor)]
        ctx.options, ctx.tensors = inputs[len(tensors) :], len(tensors)
        ctx.save_for_backward(*tensors, *(output if keep_outputs else ()))

    def run(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        inputs = (*saved[: ctx.tensors], *ctx.options)
        results = backward(inputs, saved[ctx.tensors :], *gradients)
        return (*results, *[None] * (len(inputs) - len(results)))

    torch.library.register_autograd(op, run, setup_context=setup, lib=_LIBRARY)


def has_values(tensor: Tensor) -> bool:
    """False while tracing, when a tensor's values cannot be read."""
    return not (torch.compiler.is_compiling() or isinstance(tensor, FakeTensor) or tensor.is_meta)


def use_numba(backend: str, tensor: Tensor) -> bool:
    """Whether a detector's `backend` means its Numba kernel for this tensor."""
    if backend == "numba" and not tensor.is_cpu:
        raise ValueError(f"backend 'numba' needs CPU tensors, got {tensor.device}")
    return backend != "tensor" and tensor.is_cpu
