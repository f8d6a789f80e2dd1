"""The ops between LLRs [B, K, T*m] and the real dimensions [B, D, T] of a `Mapping`.

Inside them each user is a frame: LLRs are [B K, 1, T, m], and dimensions [B K, parts, T, 1].
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ...support.registry import MODULATIONS
from ..elementwise.op import soft_bits
from ..symbolwise import SymbolwiseOp
from .sites import DAMPINGS
from .tensor import Mapping, Points, Square

_MOST_POINTS = 32  # of a constellation that is not square; more make a kernel slow to compile


def _mapping(points: Tensor, options: str) -> Mapping:
    return Points(points[0, :, 0]) if points.shape[1] else Square(options.split(" ")[0])


def _moments_twin(llr: Tensor, points: Tensor, options: str) -> tuple[Tensor, Tensor]:
    mean, variance = _mapping(points, options).prior_moments(llr.flatten(2))
    if options.endswith(" circular"):
        variance = variance.mean(1, keepdim=True).expand_as(mean).contiguous()
    return mean.unsqueeze(-1), variance.unsqueeze(-1)


def _demap_twin(llr: Tensor, points: Tensor, shift: Tensor, precision: Tensor, name: str) -> Any:
    found = _mapping(points, name).demap(shift[..., 0], precision[..., 0], llr.flatten(2))
    return (found.reshape(llr.shape),)


def _refit_twin(llr: Tensor, points: Tensor, *inputs: Any) -> Any:
    *rows, steps, options = inputs
    shift, precision, mean, variance = (x[..., 0] for x in rows)
    damping, sharp = steps.flatten().unbind()
    target = _mapping(points, options).tilted(shift * sharp, precision * sharp, llr.flatten(2))
    damp = DAMPINGS[options.split(" ")[1]]
    found = damp(target, (shift, precision), (mean, variance), damping)
    return tuple(x.unsqueeze(-1) for x in found)


def _empty_moments(llr: Tensor, points: Tensor, *rest: Any) -> list[Tensor]:
    parts = points.shape[3] if points.shape[1] else min(2, MODULATIONS[rest[-1].split(" ")[0]])
    return [llr.new_empty(llr.shape[0], parts, llr.shape[2], 1) for _ in range(2)]


_CAVITY = ("llr", "points", "shift", "precision")
moments_op = SymbolwiseOp(
    "symbol_moments",
    _CAVITY[:2],
    2,
    program="mapping.cpu:moments",
    twin=_moments_twin,
    empty=_empty_moments,
)
demap_op = SymbolwiseOp(
    "demap",
    _CAVITY,
    1,
    program="mapping.cpu:demap",
    twin=_demap_twin,
    empty=lambda llr, *_: [llr.new_empty(llr.shape)],
)
refit_op = SymbolwiseOp(
    "refit_sites",
    (*_CAVITY, "mean", "variance", "steps"),
    2,
    program="mapping.cpu:refit",
    twin=_refit_twin,
    empty=_empty_moments,
)


def _run(
    op: SymbolwiseOp,
    mapping: Mapping,
    llr: Tensor,
    rows: Sequence[Tensor],
    *rest: Any,
    backend: str,
) -> tuple[Tensor, ...]:
    users = llr.shape[0] * llr.shape[1]
    points = llr.new_empty(1, 0, 1, 1) if mapping.is_square else mapping.table(llr)[None, :, None]
    by_user = [x.reshape(users, mapping.parts, -1, 1) for x in rows]
    backend = "tensor" if points.shape[1] > _MOST_POINTS else backend
    return op(llr.reshape(users, 1, -1, mapping.bits), points, *by_user, *rest, backend=backend)


def _by_frame(pair: Sequence[Tensor], llr: Tensor) -> tuple[Tensor, Tensor]:
    mean, variance = (x.reshape(llr.shape[0], -1, x.shape[2]) for x in pair)
    return mean, variance


def symbol_moments(
    mapping: Mapping, llr: Tensor, backend: str = "auto", *, circular: bool = False
) -> tuple[Tensor, Tensor]:
    """The mean and variance of each dimension. `circular` gives a symbol's parts their average."""
    if mapping.name == "bpsk":
        return soft_bits(llr, backend)
    options = f"{mapping.name} circular" if circular else mapping.name
    return _by_frame(_run(moments_op, mapping, llr, (), options, backend=backend), llr)


def demap(
    mapping: Mapping, shift: Tensor, precision: Tensor, prior: Tensor, backend: str = "auto"
) -> Tensor:
    """See `Mapping.demap`."""
    if mapping.name == "bpsk":
        return 2 * shift
    rows = shift, precision.expand_as(shift)
    return _run(demap_op, mapping, prior, rows, mapping.name, backend=backend)[0].view(prior.shape)


def refit_sites(
    mapping: Mapping,
    prior: Tensor,
    rows: Sequence[Tensor],
    steps: Tensor,
    *,
    damps: str,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """EP's new (mean, variance) of each site; see sites.py.

    `rows` is the cavity's shift and precision, and the site's moments. `steps` is (damping,
    1 / temperature).
    """
    rest = steps.view(1, 2, 1, 1), f"{mapping.name} {damps}"
    return _by_frame(_run(refit_op, mapping, prior, rows, *rest, backend=backend), prior)
