"""The belief-propagation op. tensor.py has the equations and shapes."""

from typing import Any

from torch import Tensor

from ..library import define_gradient, define_op, lazy, use_kernel
from . import tensor
from .tensor import Options

_TENSORS = "Tensor channel, Tensor memory, Tensor knobs, Tensor weights, Tensor edges"
_OPTIONS = (
    "int[] groups, int lifting, int iterations, bool min_sum, bool layered, bool early_stop,"
    " bool keeps_messages, bool reports"
)


def _shapes(channel: Tensor, *rest: Any) -> Any:
    edges, *settings = rest[3:]
    options = Options._make(settings)
    kept = edges.shape[1] * options.lifting if options.keeps_messages else 0
    widths = channel.shape[1], kept, 2 if options.reports else 0
    return tuple(channel.new_empty(channel.shape[0], width) for width in widths)


belief_op = define_op(
    f"belief_propagation({_TENSORS}, {_OPTIONS}) -> (Tensor, Tensor, Tensor)",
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
    lambda inputs, _, *given: belief_backward_op(*inputs[:5], *given[:2], *inputs[5:]),
    tensor.decode,
)


def decode(*tensors: Tensor, options: Options, backend: str) -> tuple[Tensor, Tensor, Tensor]:
    """(total, messages, status) from (channel, memory, knobs, weights, edges)."""
    return (belief_op if use_kernel(backend, tensors[0]) else tensor.decode)(*tensors, *options)
