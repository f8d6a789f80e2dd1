"""Ops for soft bits and interleaving."""

from typing import Any

import torch
from torch import Tensor

from ..library import define_gradient, define_op, lazy, use_kernel
from .tensor import permute_tensor, soft_bits_tensor

soft_bits_op = define_op(
    "soft_bits(Tensor llr) -> (Tensor, Tensor)",
    lambda llr: (llr.new_empty(llr.shape), llr.new_empty(llr.shape)),
    CPU=lazy("elementwise.cpu:soft_bits"),
)
permute_op = define_op(
    "permute(Tensor values, Tensor order, bool inverse) -> Tensor",
    lambda values, *_: values.new_empty(values.shape),
    CPU=lazy("elementwise.cpu:permute"),
)


def _soft_bits_gradient(_: Any, outputs: Any, mean_grad: Tensor, variance_grad: Tensor) -> Any:
    mean, variance = outputs
    return (variance * (0.5 * mean_grad - mean * variance_grad),)


define_gradient(soft_bits_op, _soft_bits_gradient, soft_bits_tensor, keep_outputs=True)
define_gradient(
    permute_op,
    lambda inputs, _, grad: (permute_op(grad, inputs[1], not inputs[2]),),
    permute_tensor,
)


def soft_bits(llr: Tensor, backend: str = "auto") -> tuple[Tensor, Tensor]:
    """The mean and variance of +-1 bits with these LLRs."""
    return soft_bits_op(llr) if use_kernel(backend, llr) else soft_bits_tensor(llr)


def permute(values: Tensor, order: Tensor, inverse: bool, backend: str = "auto") -> Tensor:
    """values[..., order], or its inverse. The shape of `order` ends the shape of `values`."""
    is_fast = use_kernel(backend, values) and values.dtype in (
        torch.float32,
        torch.float64,
        torch.bool,
    )
    return (permute_op if is_fast else permute_tensor)(values, order, inverse)
