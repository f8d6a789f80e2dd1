"""The tree search's op. tensor.py has the equations and shapes."""

from typing import Any

from torch import Tensor

from ...support.limits import MAX_ELEMENTS
from ..library import define_gradient, define_op, lazy, use_kernel
from .tensor import Found, Leaves, Tree, search_tensor

_SEARCHED_AT_ONCE = 16  # symbol vectors, in the kernel
_TREE = ", ".join(f"Tensor {name}" for name in Tree._fields)
_OPTIONS = "int paths, bool with_leaves"


def _search_shapes(*inputs: Any) -> tuple[Tensor, Tensor]:
    *tensors, _, with_leaves = inputs
    prior = Tree(*tensors).prior
    frames, _, _, times = prior.shape
    return prior.new_empty(prior.shape), prior.new_empty(frames, 2 * with_leaves, times)


search_op = define_op(
    f"tree_search({_TREE}, {_OPTIONS}) -> (Tensor, Tensor)",
    _search_shapes,
    CPU=lazy("tree.cpu:search"),
)
search_backward_op = define_op(
    f"tree_search_backward({_TREE}, {_OPTIONS}, Tensor extrinsic_grad, Tensor leaves_grad)"
    " -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    lambda *inputs: tuple(x.new_empty(x.shape) for x in inputs[:6]),
    CPU=lazy("tree.cpu_gradient:backward"),
)
define_gradient(
    search_op, lambda inputs, _, *given: search_backward_op(*inputs, *given), search_tensor
)


def search(tree: Tree, paths: int, *, with_leaves: bool, backend: str) -> Found:
    """With at most `paths` paths at each depth."""
    dims = tree.mean.shape[1]
    level_count = tree.levels.shape[0]
    paths = min(paths, level_count ** (dims - 1))  # so many leave nothing to prune
    if (held := _SEARCHED_AT_ONCE * dims * paths * level_count) > MAX_ELEMENTS:
        raise ValueError(
            f"{paths} paths through {dims} dimensions would keep {held} values; the limit is "
            f"{MAX_ELEMENTS}. Use fewer paths"
        )
    run = search_op if use_kernel(backend, tree.mean) else search_tensor
    extrinsic, leaves = run(*tree, paths, with_leaves)
    return Found(extrinsic, Leaves(*leaves.unbind(1)) if with_leaves else None)
