"""The choice between the products' kernels and tensor.py, which has the shapes.

The kernels have no gradient, and torch's own products are as fast for what they do not take.
"""

import torch
from torch import Tensor

from ..library import lazy, runs_untaped
from . import tensor

_TYPES = torch.float32, torch.float64
_SHORTEST = 16  # symbols: a vector's
_LARGEST = 1 << 16  # numbers of a frame, which `correlate` copies to where they stay in the cache
_multiply = lazy("products.cpu:multiply")
_residual_energy = lazy("products.cpu:residual_energy")
_correlate = lazy("products.cpu:correlate")
_correlate_each = lazy("products.cpu:correlate_each")


def _fits(backend: str, rows: Tensor, *others: Tensor) -> bool:
    if not runs_untaped(backend, rows, *others):
        return False
    frames, _, times = rows.shape
    fit = (x.dtype in _TYPES and x.shape[0] in (1, frames) for x in (rows, *others))
    return times >= _SHORTEST and all(fit)


def multiply(matrix: Tensor, rows: Tensor, backend: str = "auto") -> Tensor:
    is_fast = matrix.shape[3] == 1 and _fits(backend, rows, matrix)
    return (_multiply if is_fast else tensor.multiply)(matrix, rows)


def residual_energy(matrix: Tensor, rows: Tensor, target: Tensor, backend: str = "auto") -> Tensor:
    is_fast = matrix.shape[3] == 1 and _fits(backend, rows, matrix, target)
    return (_residual_energy if is_fast else tensor.residual_energy)(matrix, rows, target)


def correlate(left: Tensor, right: Tensor) -> Tensor:
    is_small = (left.shape[1] + right.shape[1]) * left.shape[2] <= _LARGEST
    is_fast = _fits("auto", left, right) and is_small and left.shape[0] == right.shape[0]
    return (_correlate if is_fast else tensor.correlate)(left, right)


def correlate_each(left: Tensor, right: Tensor) -> Tensor:
    is_fast = left.is_complex() and left.dtype == right.dtype and runs_untaped("auto", left, right)
    return (_correlate_each if is_fast else tensor.correlate_each)(left, right)
