"""The belief-propagation op. tensor.py has the equations and shapes."""

from typing import Any

from torch import Tensor

from ..library import define_gradient, define_op, lazy, use_kernel
from . import tensor
from .tensor import Options

_TENSORS = "Tensor channel, Tensor memory, Tensor knobs, Tensor weights, Tensor edges"
_OPTIONS = (
    "int[] groups, int lifting, int iterations, bool min_sum, bool layered, bool early_stop,"
    " bool keeps_messages"
)


def _shapes(channel: Tensor, *rest: Any) -> Any:
    edges, *settings = rest[3:]
    options = Options._make(settings)
    kept = edges.shape[1] * options.lifting if options.keeps_messages else 0
    return channel.new_empty(channel.shape), channel.new_empty(channel.shape[0], kept)


belief_op = define_op(
    f"belief_propagation({_TENSORS}, {_OPTIONS}) -> (Tensor, Tensor)",
    _shapes,
    CPU=lazy("belief.cpu:forward"),
)
belief_backward_op = define_op(
    f"belief_propagation_backward({_TENSORS}, Tensor total_grad, Tensor message_grad, {_OPTIONS})"
    " -> (Tensor, Tensor, Tensor, Tensor)",
    lambda *inputs: tuple(x.new_empty(x.shape) for x in inputs[:4]),
    CPU=lazy("belief.cpu_gradient:backward"),
)
define_gradient(
    belief_op,
    lambda inputs, _, *given: belief_backward_op(*inputs[:5], *given, *inputs[5:]),
    tensor.decode,
)


def decode(*tensors: Tensor, options: Options, backend: str) -> tuple[Tensor, Tensor]:
    """(total, messages) from (channel, memory, knobs, weights, edges)."""
    return (belief_op if use_kernel(backend, tensors[0]) else tensor.decode)(*tensors, *options)
