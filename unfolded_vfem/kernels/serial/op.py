"""The choice between the two forms of the serial cavities. tensor.py has the equations."""

from torch import Tensor

from ..library import lazy, runs_untaped
from .tensor import TensorCavities

_kernel_cavities = lazy("serial.cpu:KernelCavities")


def serial_cavities(
    *inputs: Tensor, parts: int, widest: float, backend: str, learning: bool
) -> TensorCavities:
    """No prior's variance may exceed `widest`.

    `learning` says that later priors may need gradients even if these inputs do not.
    """
    if runs_untaped(backend, *inputs) and not learning:
        return _kernel_cavities(inputs, parts, widest)
    return TensorCavities(*inputs, parts=parts)
