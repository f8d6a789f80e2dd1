"""A trellis as the CPU kernels read it: from tables at run time, or written into their code."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

from ..simd.jit import Fixed, Prepared, Table


class Graph(NamedTuple):
    """The first four are by branch, 2 * state + side. Branches with the same bits share a label."""

    targets: Any
    labels: Any
    sources: Any
    source_labels: Any
    patterns: Any  # of each label; bit 0 is the information bit and the coded bits follow
    states: Any
    label_count: Any
    bits: int
    is_unrolled: bool


@lru_cache(maxsize=64)
def graph_of(table_bytes: bytes, outputs: int, *, unrolled: bool) -> tuple[Prepared, torch.Tensor]:
    """Its `Graph`, and the table's last row, of the states at the ends."""
    table = np.frombuffer(table_bytes, np.int64).reshape(5, -1)
    patterns = np.unique(table[1])
    labels, source_labels = np.searchsorted(patterns, table[[1, 3]])
    arrays = table[0], labels, table[2], source_labels, patterns
    tables: list[Any] = [
        Table(a.tolist()) if unrolled else torch.tensor(a, dtype=torch.int32, device="cpu")
        for a in arrays
    ]
    sizes = [(Fixed if unrolled else int)(n) for n in (table.shape[1] // 2, len(patterns))]
    ends = torch.tensor(table[4], device="cpu")
    return Prepared(Graph._make([*tables, *sizes, Fixed(outputs + 1), unrolled])), ends
