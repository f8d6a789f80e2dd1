"""The order in which the serial kernel halves the equations, and where it keeps them.

Equations are stored as the rows of an upper triangle, with the right side as a last column.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

GIVEN = -1  # as a place: the equations of all dimensions, in their own tensors


class Node(NamedTuple):
    """The equations of `size` dimensions from `first` on, at a `place` in a tile's memory."""

    first: int
    size: int
    place: int


class Step(NamedTuple):
    """From one node to a part of it. The rows are reordered so that the dropped ones lead."""

    first: Any
    size: Any
    place: Any
    kept_size: Any
    kept_place: Any
    turn: Any  # row i is the node's row (i + turn) % size
    sources: Any  # where `Plan.sources` lists the places that the reordered entries come from


class Descent(NamedTuple):
    """To one user."""

    steps: Tensor  # a `Step` in each row
    depth: int
    size: int  # of the node that it starts from


class Plan(NamedTuple):
    descents: list[Descent]
    sources: Tensor
    singles: int  # the place of the user's single dimensions, which its last steps end in
    length: int  # of a tile's memory


def row_place(size: Any, row: Any) -> Any:
    """Of the row's column zero, which is not stored."""
    return row * size - (row * (row - 1) >> 1)


def _sources(node: Node, turn: int) -> Any:
    order = np.append((np.arange(node.size) + turn) % node.size, node.size)
    low, high = np.sort(order[np.stack(np.triu_indices(node.size, m=node.size + 1))], 0)
    return high * node.size + low if node.place == GIVEN else row_place(node.size, low) + high


def _descents(dims: int, parts: int, places: list[int]) -> list[list[tuple[Node, Node]]]:
    path = [Node(0, dims, GIVEN)]
    descents = []
    for done in range(0, dims, parts):
        pairs = []
        while done >= path[-1].first + path[-1].size:
            path.pop()
        while (node := path[-1]).size > parts:
            half = node.size // parts // 2 * parts
            is_early = done < node.first + half
            span = (node.first, half) if is_early else (node.first + half, node.size - half)
            path.append(Node(*span, places[len(path) - 1]))
            pairs.append((node, path[-1]))
        singles = [Node(done + part, 1, places[-1] + 2 * part) for part in range(parts)]
        if parts == 1 and pairs:  # the last halving ends in the single dimension itself
            node = pairs.pop()[0]
        descents.append(pairs + [(node, single) for single in singles])
    return descents


@lru_cache(maxsize=8)
def plan_of(dims: int, parts: int) -> Plan:
    places = [0]
    users = dims // parts
    while users > 1:
        users = -(-users // 2)
        places.append(places[-1] + row_place(users * parts, users * parts) + users * parts)
    starts: dict[tuple[int, bool, int], int] = {}
    tables: list[Any] = []

    def step(whole: Node, kept: Node) -> Step:
        turn = kept.size if kept.first == whole.first else 0
        if (kind := (whole.size, whole.place == GIVEN, turn)) not in starts:
            starts[kind] = sum(map(len, tables))
            tables.append(_sources(whole, turn))
        return Step(*whole, kept.size, kept.place, turn, starts[kind])

    rows = [[step(*pair) for pair in pairs] for pairs in _descents(dims, parts, places)]
    descents = [Descent(torch.tensor(own, device="cpu"), len(own), own[0].size) for own in rows]
    sources = torch.from_numpy(np.concatenate(tables).astype(np.int32))
    return Plan(descents, sources, places[-1], places[-1] + 2 * parts)
