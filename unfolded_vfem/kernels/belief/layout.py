"""How a few frames' nodes and messages lie in the vectors.

The Z nodes of a block are interlaced with those of G frames, where G is the least that makes Z G a
multiple of the vector's width. A cyclic shift is then one offset. So a large lifting fills the
lanes with one frame, and a matrix without structure with sixteen.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..simd.jit import Fixed
from ..simd.lanes import WIDTH, Kind, Lanes, select
from ..simd.lines import Bundle, Lines
from ..simd.memory import Pointer, Vectors, array, scratch
from ..simd.trace import Index, Int, Mask, choose, loop, steps, when
from .tensor import Options

_UNROLLED_EDGES = 100  # more take seconds to compile


class Graph(NamedTuple):
    places: Any  # [E, 2], in scalars: where each edge's block of nodes starts, and its shift
    row_starts: Any  # among the edges
    rows: Any
    edges: Any
    columns: Any
    degree: Any  # the largest
    span: Any  # Z G, the scalars of a block
    frames: int  # G
    is_lifted: bool
    unrolled: Any  # the degrees that have code of their own: all or none


def frames_in_a_vector(lifting: int) -> int:
    """G."""
    return WIDTH // math.gcd(lifting, WIDTH)


def graph_of(edges: Tensor, nodes: int, options: Options, *, is_large: bool) -> Graph:
    """The last few are kept, since laying one out takes as long as decoding a short word."""
    stored = edges.long().numpy().tobytes()
    return _graph(stored, nodes, tuple(options.groups), options.lifting, is_large=is_large)


@lru_cache(maxsize=64)
def _graph(
    stored_edges: bytes, nodes: int, groups: tuple[int, ...], lifting: int, *, is_large: bool
) -> Graph:
    edges = np.frombuffer(stored_edges, np.int64).reshape(2, -1).T
    counts, degrees = np.array(groups).reshape(-1, 2).T
    starts = np.concatenate([[0], np.repeat(degrees, counts).cumsum()])
    columns = nodes // lifting
    if starts[-1] != len(edges) or edges.min() < 0 or (edges.max(0) >= [columns, lifting]).any():
        raise ValueError("the edges do not fit the groups or the nodes")
    frames = frames_in_a_vector(lifting)
    span = lifting * frames
    stride = span + WIDTH if lifting > 1 else span
    distinct = sorted(set(groups[1::2]))
    unrolls = is_large and sum(distinct) <= _UNROLLED_EDGES
    return Graph(
        places=torch.from_numpy(np.ascontiguousarray(edges * [stride, frames], np.int64)),
        row_starts=torch.from_numpy(starts.astype(np.int64)),
        rows=len(starts) - 1,
        edges=len(edges),
        columns=columns,
        degree=int(degrees.max()),
        span=span,
        frames=Fixed(frames),
        is_lifted=lifting > 1,
        unrolled=[Fixed(degree) for degree in distinct] if unrolls else [],
    )


class Check(NamedTuple):
    """One vector of the checks of a block row."""

    first: Int  # edge
    degree: Index  # an int where it is unrolled
    at: Int  # among the block's scalars
    nodes: Sequence[Int] = ()  # of each edge, if it is

    def rising(self) -> Iterable[Index]:
        return steps(unrolled=isinstance(self.degree, int))(0, self.degree)

    def falling(self) -> Iterable[Index]:
        return steps(unrolled=isinstance(self.degree, int))(self.degree - 1, -1, -1)


class Layout:
    def __init__(self, graph: Graph, kind: Kind) -> None:
        self.graph = graph
        self.kind = kind
        self.vectors = graph.span // WIDTH  # of a block
        self.node_vectors = graph.columns * self.vectors
        self.edge_vectors = graph.edges * self.vectors

    def rows(
        self, *, backwards: bool = False, as_long_as: Callable[[], Mask] | None = None
    ) -> Iterator[Check]:
        graph = self.graph
        bounds = (graph.rows - 1, -1, -1) if backwards else (0, graph.rows, 1)
        for row in loop(*bounds, as_long_as=as_long_as):
            first = graph.row_starts[row]
            yield Check(first, graph.row_starts[row + 1] - first, graph.span)

    def checks(self, row: Check) -> Iterator[Check]:
        for at in loop(0, self.graph.span, WIDTH):
            yield row._replace(at=at)

    def hot_checks(self, row: Check) -> Iterator[Check]:
        """As `checks`, and written out for each of the unrolled degrees."""
        if not self.graph.unrolled:
            yield from self.checks(row)
        for degree in self.graph.unrolled:
            with when(row.degree.equals(degree)):
                for check in self.checks(row._replace(degree=degree)):
                    yield check._replace(nodes=[self.node(check, edge) for edge in range(degree)])

    def by_edge(self, count: int = 1) -> Vectors:
        """Room for `count` vectors on each edge of a check."""
        unrolled = self.graph.unrolled
        degree = max(unrolled) if unrolled else self.graph.degree
        return array(count * degree, self.kind, in_registers=bool(unrolled))

    def node(self, check: Check, edge: Index) -> Int:
        """Where the edge's nodes are, among the scalars of `Nodes`."""
        if check.nodes:
            return check.nodes[edge]
        places = self.graph.places + 2 * (check.first + edge)
        if not self.graph.is_lifted:
            return places[0]
        offset = places[1] + check.at
        return places[0] + choose(offset < self.graph.span, offset, offset - self.graph.span)

    def message(self, check: Check, edge: Index) -> Int:
        return check.first * self.vectors + check.at // WIDTH + edge * self.vectors

    def move(self, bundle: Bundle, values: Vectors, lines: Lines, *, inward: bool) -> None:
        interlaced = Vectors(values.address, Kind(self.kind.is_double, self.graph.frames))
        (bundle.read if inward else bundle.write)(interlaced, lines, 0, lines.length)


class Nodes:
    """A value for each node. Each block ends with its first vector again, for loads that wrap."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.graph = layout.graph
        self.stride = layout.vectors + int(self.graph.is_lifted)
        self.values = scratch(self.graph.columns * self.stride, layout.kind)
        self.scalars: Pointer = self.values.scalars

    def places(self) -> Iterator[tuple[Int, Int]]:
        """Each vector's index here, and in an array without the repeated ones."""
        for column in loop(0, self.graph.columns):
            for index in loop(0, self.layout.vectors):
                yield column * self.stride + index, column * self.layout.vectors + index

    def fill(self, source: Vectors | None) -> None:
        for own, plain in self.places():
            self.values[own] = 0 if source is None else source[plain]
        for column in loop(0, self.graph.columns) if self.graph.is_lifted else ():
            self.values[column * self.stride + self.layout.vectors] = self.values[
                column * self.stride
            ]

    def copy(self, other: "Nodes") -> None:
        for index in loop(0, self.graph.columns * self.stride):
            self.values[index] = other.values[index]

    def add(self, place: Int, value: Lanes) -> None:
        self.scalars.store(place, self.scalars.load(place) + value)

    def mend(self, row: Check) -> None:
        """After a row's stores, of which one for each edge ran over the end of its block."""
        for edge in row.rising() if self.graph.is_lifted else ():
            places = self.graph.places + 2 * (row.first + edge)
            front = places[0]
            back = places[0] + self.graph.span
            ran_over = self.layout.kind.lane_numbers() < places[1] % WIDTH
            merged = select(ran_over, self.scalars.load(back), self.scalars.load(front))
            self.scalars.store(front, merged)
            self.scalars.store(back, merged)
