"""The Gaussian cavity op. tensor.py has the equations and shapes."""

from typing import Any

import torch
from torch import Tensor

from ..library import define_gradient, define_op, lazy, use_kernel
from .tensor import cavity_tensor, multiply


def _cavity_shapes(channel: Tensor, received: Tensor, mean: Tensor, variance: Tensor) -> Any:
    frames, dims, times = mean.shape
    return tuple(mean.new_empty(frames, rows, times) for rows in (dims, dims, 1))


def _backward_shapes(channel: Tensor, received: Tensor, mean: Tensor, *_: Tensor) -> Any:
    frames, dims, _times = mean.shape
    shapes = (frames, dims, dims, channel.shape[-1]), mean.shape, mean.shape
    return tuple(mean.new_empty(shape, dtype=torch.float64) for shape in shapes)


_INPUTS = "Tensor channel, Tensor received, Tensor mean, Tensor variance"
cavity_op = define_op(
    f"gaussian_cavity({_INPUTS}) -> (Tensor, Tensor, Tensor)",
    _cavity_shapes,
    CPU=lazy("gaussian.cpu_launch:cavity"),
)
cavity_backward_op = define_op(
    f"gaussian_cavity_backward({_INPUTS}, Tensor shift_grad, Tensor precision_grad,"
    " Tensor log_det_grad) -> (Tensor, Tensor, Tensor)",
    _backward_shapes,
    CPU=lazy("gaussian.cpu_launch:backward"),
)


def _gradient(inputs: Any, outputs: Any, *given: Tensor) -> list[Tensor]:
    """Chains the kernel's gradients of J = H'H and e = H'(r - H mean) on to the inputs."""
    triangle, matched_grad, variance_grad = cavity_backward_op(*inputs, *given)
    channel, received, mean = (x.double() for x in inputs[:3])
    received_grad = multiply(channel, matched_grad)
    mean_grad = given[0] * outputs[1] - multiply(channel.transpose(1, 2), received_grad)
    residual, triangle = received - multiply(channel, mean), triangle.movedim(-1, 1)
    channel_grad = (channel.movedim(-1, 1) @ (triangle + triangle.tril(-1).mT)).movedim(1, -1)
    for left, right in (residual, matched_grad), (-received_grad, mean):
        is_static = channel.shape[-1] == 1
        outer = (left @ right.mT).unsqueeze(-1) if is_static else left[:, :, None] * right[:, None]
        channel_grad = channel_grad + outer
    return [x.to(inputs[2].dtype) for x in (channel_grad, received_grad, mean_grad, variance_grad)]


define_gradient(cavity_op, _gradient, cavity_tensor, keep_outputs=True)


def cavity(*inputs: Tensor, backend: str) -> tuple[Tensor, Tensor, Tensor]:
    """(shift, precision, log det) from (channel, received, mean, variance)."""
    return cavity_op(*inputs) if use_kernel(backend, inputs[1]) else cavity_tensor(*inputs)
