"""The choice between the kernels, which have no gradient, and tensor.py, which has the shapes."""

from torch import Tensor

from ..library import lazy, runs_untaped
from . import tensor

_spread = lazy("columns.cpu:spread")
_collect = lazy("columns.cpu:collect")


def spread(llr: Tensor, columns: Tensor, nodes: Tensor, *, certain: float, backend: str) -> Tensor:
    run = _spread if runs_untaped(backend, llr, nodes) else tensor.spread
    return run(llr, columns, nodes, certain)


def collect(
    nodes: Tensor,
    columns: Tensor,
    own: Tensor | None,
    *,
    certain: float,
    limit: float,
    backend: str,
) -> Tensor:
    run = _collect if runs_untaped(backend, nodes) else tensor.collect
    return run(nodes, columns, own, certain, limit)
