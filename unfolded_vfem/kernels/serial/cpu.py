"""The serial cavities by halving, in place and so without gradients.

Integrating out a dimension i with the prior N(m, w) leaves normal equations for the others:

    J_jk -= p J_ij J_ik        b_j -= p J_ij (b_i + m / w)        p = w / (1 + w J_ii)

and those of one dimension alone are its cavity. The first half of the users is done on equations
without the second half, and so on down, for 0.4 D^3 a symbol in all. Equations are stored as
the rows of an upper triangle with b as a last column.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..gaussian.solver import Problem, row_start
from ..simd.jit import Fixed, Kernel
from ..simd.lanes import DOUBLE, WIDTH, Lanes, fma, maximum
from ..simd.memory import Pointer, Vectors, allocated, scratch
from ..simd.tiles import Grid, Span, Tile, as_rows
from ..simd.trace import Index, Int, choose, least, loop, when

_GIVEN = -1  # as a place: the equations of all dimensions, in their own tensors


class _Node(NamedTuple):
    """The equations of `size` dimensions from `first` on, at a `place` in a tile's memory."""

    first: Any
    size: Any
    place: Any


def _length(size: Index) -> Index:
    return row_start(size) + size


def _row(start: Vectors, size: Index, i: Index) -> Vectors:
    """Indexed by column."""
    return start + (i * size - row_start(i) + i)


class _Reduction:
    """From the equations of `whole` to those of `kept`. Rows are in the order: dropped, kept."""

    def __init__(self, problem: Problem, memory: Vectors, whole: _Node, kept: _Node) -> None:
        self.problem, self.whole, self.size = problem, whole, whole.size
        self.source, self.target = memory + whole.place, memory + kept.place
        self.dropped = whole.size - kept.size
        self.turn = choose(kept.first.equals(whole.first), kept.size, 0)

    def _index(self, i: Index) -> Int:
        turned = i + self.turn
        return choose(turned < self.size, turned, turned - self.size)

    def _read(self, tile: Tile, own: Vectors, i: Int) -> None:
        problem, size, a = self.problem, self.size, self._index(i)
        for is_given in True, False:
            with when(self.whole.place < 0 if is_given else self.whole.place >= 0):
                for j in loop(i, size):
                    low = least(a, self._index(j))
                    high = a + self._index(j) - low
                    if is_given:
                        own[j] = tile.read(problem.gram, high * size + low)
                    else:
                        own[j] = _row(self.source, size, low)[high]
                last = _row(self.source, size, a)
                own[size] = tile.read(problem.matched, a) if is_given else last[size]

    def _update(self, own: Vectors, i: Int, work: Vectors, pivots: Vectors) -> None:
        done, earlier = 0, least(i, self.dropped)
        for count in 8, 2, 1:
            whole = earlier // count * count
            for first in loop(done, whole, count):
                rows = [_row(work, self.size, first + r) for r in range(count)]
                weights = [-pivots[first + r] * row[i] for r, row in enumerate(rows)]
                for j in loop(i, self.size + 1):
                    value: Lanes = own[j]
                    for weight, row in zip(weights, rows, strict=True):
                        value = fma(weight, row[j], value)
                    own[j] = value
            done = whole

    def run(self, tile: Tile, work: Vectors, pivots: Vectors) -> None:
        problem, size = self.problem, self.size
        for i in loop(0, size):
            own = _row(work, size, least(i, self.dropped))
            own = own.choose(i < self.dropped, self._kept_row(i))
            self._read(tile, own, i)
            self._update(own, i, work, pivots)
            with when(i < self.dropped):
                mean, variance = map(DOUBLE, problem.prior(tile)(self.whole.first + self._index(i)))
                weight = 1 / maximum(variance, problem.floor)
                pivots[i] = 1 / (maximum(own[i], 0) + weight)
                own[size] = fma(mean, weight, own[size])

    def _kept_row(self, i: Int) -> Vectors:
        return _row(self.target, self.size - self.dropped, i - self.dropped) + (0 - self.dropped)


@Kernel
def _descend(span: Span, outputs: Any, problem: Problem, store: Any, plan: Any, parts: int) -> None:
    """`plan` is pairs of nodes. The last `parts` pairs end in single dimensions."""
    (memory, kept_vectors, stride), (pairs, count) = store, plan
    work, pivots = scratch(_length(problem.dims), DOUBLE), scratch(problem.dims, DOUBLE)
    allocated()
    for tile in span.tiles():
        own = Vectors(memory.value, DOUBLE) + tile.number * stride
        for step in loop(0, count):
            whole, kept = (_nodes(pairs + (6 * step + 3 * side)) for side in range(2))
            _Reduction(problem, own, whole, kept).run(tile, work, pivots)
        for part in range(parts):
            single = own + (kept_vectors + 2 * part)
            tile.write(outputs[0], part, single[1])
            tile.write(outputs[1], part, maximum(single[0], 0))


def _nodes(numbers: Pointer) -> _Node:
    return _Node(*(numbers[item] for item in range(3)))


class KernelCavities:
    """As `TensorCavities`."""

    def __init__(self, inputs: Sequence[Tensor], parts: int) -> None:
        frames, dims, times = inputs[2].shape
        self.grid, self.parts, self.done = Grid(frames, times), parts, 0
        self.equations, self.prior = inputs[:2], [x.clone() for x in inputs[2:]]
        self.path = [_Node(0, dims, _GIVEN)]  # to the present user
        self.places, users = [0], dims // parts
        while users > 1:
            users = -(-users // 2)
            self.places.append(self.places[-1] + _length(users * parts))
        self.stride = self.places[-1] + 2 * parts
        self.memory = inputs[0].new_empty(self.grid.tiles * WIDTH * self.stride)

    def _plan(self) -> list[tuple[_Node, _Node]]:
        path, parts, pairs = self.path, self.parts, []
        while self.done >= path[-1].first + path[-1].size:
            path.pop()
        while (node := path[-1]).size > parts:
            half, place = node.size // parts // 2 * parts, self.places[len(path) - 1]
            is_early = self.done < node.first + half
            span = (node.first, half) if is_early else (node.first + half, node.size - half)
            path.append(_Node(*span, place))
            pairs.append((node, path[-1]))
        singles = (_Node(self.done + part, 1, self.places[-1] + 2 * part) for part in range(parts))
        return pairs + [(node, single) for single in singles]

    def cavity(self) -> tuple[Tensor, Tensor]:
        like, plan, dims = self.prior[0][:, : self.parts], self._plan(), self.path[0].size
        shift, precision = like.new_empty(like.shape), like.new_empty(like.shape)
        problem = Problem.of(self.grid, [*self.equations, *self.prior])._replace(dims=dims)
        store, pairs = (self.memory, self.places[-1], self.stride), torch.tensor(plan, device="cpu")
        arguments = problem, store, (pairs, len(plan)), Fixed(self.parts)
        outputs = [as_rows(shift), as_rows(precision)]
        self.grid.run(_descend, outputs, *arguments, cost=plan[0][0].size ** 3)
        return shift, precision

    def update(self, mean: Tensor, variance: Tensor) -> None:
        for kept, new in zip(self.prior, (mean, variance), strict=True):
            kept.narrow(1, self.done, self.parts).copy_(new)
        self.done += self.parts
