"""The Gaussian cavity op. tensor.py has the equations and shapes."""

from typing import Any, NamedTuple

from torch import Tensor

from ..library import define_gradient, define_op, lazy, needs_gradient, runs_untaped, use_kernel
from ..mapping.tensor import Mapping
from ..normal.op import VaryingChannel
from .tensor import cavity_tensor

_MANY_SYMBOLS = 10_000  # the equations of fewer stay in the cache, and need no kernel of their own
_detect_varying = lazy("gaussian.cpu:detect_varying")
_detect_alone = lazy("gaussian.cpu_alone:detect")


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


class Sweeps(NamedTuple):
    """Those of EP. Without any, it is the Gaussian detector."""

    steps: Tensor  # a row of (damping, 1 / temperature) for each
    damps: str = "moments"
    is_circular: bool = False  # whether a symbol's dimensions share their prior's variance

    def options(self, mapping: Mapping) -> str:
        return f"{mapping.name} circular" if self.is_circular else mapping.name


def detect_fused(
    mapping: Mapping, gram: Tensor, matched: Tensor, prior: Tensor, sweeps: Sweeps, backend: str
) -> Tensor | None:
    """The extrinsic LLRs, or None where the kernel does not apply; it has no gradient."""
    inputs = gram, matched, prior, sweeps.steps
    if not (mapping.is_square and use_kernel(backend, matched)) or needs_gradient(*inputs):
        return None
    return detect_op(*inputs, sweeps.options(mapping), sweeps.damps)


def detect_varying(
    mapping: Mapping, channel: VaryingChannel, prior: Tensor, sweeps: Sweeps, backend: str
) -> Tensor | None:
    """The same from the channel itself, so that its equations never pass through memory."""
    is_alone = prior.shape[1] == 1 and channel.is_complex
    is_worthwhile = not channel.is_large and len(prior) * channel.times >= _MANY_SYMBOLS
    if not (mapping.is_square and (is_alone or is_worthwhile)):
        return None
    if not runs_untaped(backend, *channel.tensors, prior, sweeps.steps):
        return None
    if is_alone:
        return _detect_alone(channel, prior, mapping.name)
    return _detect_varying(channel, prior, sweeps.steps, sweeps.options(mapping), sweeps.damps)
