"""The choice between the products' kernels and tensor.py, which has the shapes.

The kernels have no gradient, and torch's own products are as fast for what they do not take.
"""

from torch import Tensor

from ..library import has_values, lazy, needs_gradient, use_kernel
from . import tensor

_SHORTEST = 16  # symbols: a vector's
_multiply, _residual_energy, _correlate = (
    lazy(f"products.cpu:{name}") for name in ("multiply", "residual_energy", "correlate")
)


def _fits(backend: str, rows: Tensor, *others: Tensor) -> bool:
    if not (use_kernel(backend, rows) and has_values(rows)) or needs_gradient(rows, *others):
        return False
    is_plain = all(x.is_floating_point() and x.itemsize >= 4 for x in (rows, *others))
    return is_plain and rows.shape[2] >= _SHORTEST and all(len(x) in (1, len(rows)) for x in others)


def multiply(matrix: Tensor, rows: Tensor, backend: str = "auto") -> Tensor:
    is_fast = matrix.shape[3] == 1 and _fits(backend, rows, matrix)
    return (_multiply if is_fast else tensor.multiply)(matrix, rows)


def residual_energy(matrix: Tensor, rows: Tensor, target: Tensor, backend: str = "auto") -> Tensor:
    is_fast = matrix.shape[3] == 1 and _fits(backend, rows, matrix, target)
    return (_residual_energy if is_fast else tensor.residual_energy)(matrix, rows, target)


def correlate(left: Tensor, right: Tensor) -> Tensor:
    is_fast = len(left) == len(right) and _fits("auto", left, right)
    return (_correlate if is_fast else tensor.correlate)(left, right)
