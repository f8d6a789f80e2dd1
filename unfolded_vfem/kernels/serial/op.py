"""The choice between the two forms of the serial cavities. tensor.py has the equations."""

import torch
from torch import Tensor

from ..library import has_values, lazy, use_kernel
from .tensor import TensorCavities

_begin, _update = (
    lazy("gaussian.cpu_launch:begin_serial"),
    lazy("gaussian.cpu_launch:update_serial"),
)


class NumbaCavities(TensorCavities):
    """The same, in place and so without gradients."""

    def __init__(self, *inputs: Tensor) -> None:
        self.mean, self.variance, self.done = inputs[2].contiguous(), inputs[3].contiguous(), 0
        self.coupling, self.state = _begin(*inputs)

    def _state(self, first: int, count: int) -> list[Tensor]:
        return [x.narrow(1, first, count) for x in self.state.chunk(3, 1)]

    def update(self, mean: Tensor, variance: Tensor) -> None:
        _update([self.coupling, self.state, self.mean, self.variance, mean, variance], self.done)
        self.done += 1


def serial_cavities(*inputs: Tensor, backend: str, learning: bool) -> TensorCavities:
    """`learning` says that later priors may need gradients even if these inputs do not."""
    is_taped = torch.is_grad_enabled() and (learning or any(x.requires_grad for x in inputs))
    is_fast = use_kernel(backend, inputs[1]) and has_values(inputs[1]) and not is_taped
    return (NumbaCavities if is_fast else TensorCavities)(*inputs)
