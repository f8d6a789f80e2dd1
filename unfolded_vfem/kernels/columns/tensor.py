"""Both moves in plain torch. `columns` [n] name a node for each LLR, and may repeat."""

from torch import Tensor


def spread(llr: Tensor, columns: Tensor, nodes: Tensor, certain: float) -> Tensor:
    """`nodes` [C or 1, N] plus the `llr` [C, n], which count as at most `certain`."""
    nodes = nodes.expand(llr.shape[0], -1)
    return nodes.scatter_add(1, columns.expand_as(llr), llr.clamp(-certain, certain))


def collect(
    nodes: Tensor, columns: Tensor, own: Tensor | None, certain: float, limit: float
) -> Tensor:
    """These columns of `nodes` [C, N], less any LLRs that `spread` put there, within `limit`."""
    llr = nodes.gather(1, columns.expand(nodes.shape[0], -1))
    return (llr if own is None else llr - own.clamp(-certain, certain)).clamp(-limit, limit)
