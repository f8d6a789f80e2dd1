"""The choice between the tree search's kernel, which has no gradient, and its twin."""

from ...support.limits import MAX_ELEMENTS
from ..library import lazy, runs_untaped
from .tensor import Found, Tree, search_tensor

_search_cpu = lazy("tree.cpu:search")
_SEARCHED_AT_ONCE = 16  # symbol vectors, in the kernel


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
    run = _search_cpu if runs_untaped(backend, *tree) else search_tensor
    return run(tree, paths, with_leaves=with_leaves)
