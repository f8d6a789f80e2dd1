"""The choice between the kernel, which has no gradient, and tensor.py."""

from torch import Tensor

from ..library import lazy, runs_untaped
from . import tensor

_LARGEST = 96  # rows; sixteen larger matrices would not fit the cache
_kernel = lazy("cholesky.cpu:inverse_root")


def inverse_root(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """As `tensor.inverse_root`. It may change `matrix`."""
    is_fast = matrix.is_complex() and matrix.shape[-1] <= _LARGEST and runs_untaped("auto", matrix)
    return (_kernel if is_fast else tensor.inverse_root)(matrix)
