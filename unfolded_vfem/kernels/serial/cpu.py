"""Rank-one updates for the sequential schedule, in place and so without gradients.

tensor.py has the equations. Each tile keeps its matrix, which is too large for the cache. So an
update touches only its own block of dimensions, and the rest catch up when the block is done.
"""

import threading
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..gaussian.solver import Problem, Solver, row_start
from ..simd.jit import Fixed, Kernel
from ..simd.lanes import DOUBLE, WIDTH, fma, maximum
from ..simd.memory import Pointer, Vectors, allocated
from ..simd.tiles import Grid, Span, Tile, as_rows
from ..simd.trace import Index, Int, least, loop, when

_BLOCK = 8
_FIELDS = 5
_SPARE = threading.local()  # `.memory`: fresh pages would cost more than the updates
_LARGEST_SPARE = 1 << 24


def _vectors_a_tile(dims: Index) -> Index:
    return _FIELDS * dims + row_start(dims)


class _Kept:
    """One tile's state: fields of each dimension, then P above its diagonal, by rows."""

    def __init__(self, memory: Pointer, tile: Tile, dims: Int) -> None:
        start = Vectors(memory.value, DOUBLE) + tile.number * _vectors_a_tile(dims)
        fields = [start + field * dims for field in range(_FIELDS)]
        # Once a dimension is done, `innovation` holds its step and `power` its gain.
        self.innovation, self.power, self.share, self.mean, self.variance = fields
        self.matrix, self.dims = start + _FIELDS * dims, dims

    def row(self, i: Index) -> Vectors:
        return self.matrix + (i * self.dims - row_start(i + 1))

    def write_cavity(self, tile: Tile, outputs: Any, first: Index, parts: int) -> None:
        for part in range(parts):
            i = first + part
            inverse = 1 / self.share[i]
            tile.write(
                outputs[0], part, fma(self.mean[i], self.power[i], self.innovation[i]) * inverse
            )
            tile.write(outputs[1], part, self.power[i] * inverse)

    def spread(self, dim: Index, earlier: Any, start: Index, stop: Index) -> None:
        """Bring row `dim` up to date in these columns, and apply its update to their state."""
        own, step, gain = self.row(dim), self.innovation[dim], self.power[dim]
        for e in earlier:
            other = self.row(e)
            weight = -self.power[e] * other[dim]
            for j in loop(start, stop):
                own[j] = fma(weight, other[j], own[j])
        for j in loop(start, stop):
            loss = gain * own[j] * own[j]
            self.innovation[j] = fma(-step, own[j], self.innovation[j])
            self.power[j] = maximum(self.power[j] - loss, 0)
            self.share[j] = maximum(fma(self.variance[j], loss, self.share[j]), 1e-30)

    def finish_block(self, first: Int) -> None:
        stop, rows = first + _BLOCK, [self.row(first + e) for e in range(_BLOCK)]
        for dim in loop(first, stop):
            self.spread(dim, loop(first, dim), stop, self.dims)
        for i in loop(stop, self.dims):
            own = self.row(i)
            weights = [-self.power[first + e] * row[i] for e, row in enumerate(rows)]
            for j in loop(i + 1, self.dims):
                value = own[j]
                for weight, row in zip(weights, rows, strict=True):
                    value = fma(weight, row[j], value)
                own[j] = value


@Kernel
def _begin(span: Span, outputs: Any, problem: Problem, memory: Pointer, parts: int) -> None:
    solver, dims = Solver(problem, DOUBLE), problem.dims
    covariance, inverse = solver.array(row_start(dims)), solver.array(dims)
    allocated()
    for tile in span.tiles():
        kept = _Kept(memory, tile, dims)
        solver.solve(tile)
        solver.form_covariance(covariance)
        for i in loop(0, dims):
            inverse[i] = 1 / solver.variance[i]
            kept.share[i] = share = solver.diagonal[i] * inverse[i]
            kept.innovation[i] = -solver.minus_solution[i] * inverse[i]
            kept.power[i] = solver.precision[i] * share
            kept.mean[i], kept.variance[i] = solver.mean[i], solver.variance[i]
        for i in loop(0, dims):
            own, scale = kept.row(i), -inverse[i]
            for j in loop(i + 1, dims):
                own[j] = covariance[row_start(j) + i] * scale * inverse[j]
        kept.write_cavity(tile, outputs, 0, parts)


@Kernel
def _update(span: Span, outputs: Any, prior: Any, memory: Pointer, sizes: Any, parts: int) -> None:
    dims, first = sizes
    block = first // _BLOCK * _BLOCK
    for tile in span.tiles():
        kept = _Kept(memory, tile, dims)
        for part in range(parts):
            dim, (mean, variance) = first + part, (DOUBLE(tile.read(x, part)) for x in prior)
            change, scale = (
                variance - kept.variance[dim],
                1 / fma(variance, kept.power[dim], kept.share[dim]),
            )
            kept.innovation[dim] = fma(change, kept.innovation[dim], mean - kept.mean[dim]) * scale
            kept.power[dim] = change * scale
            kept.spread(dim, loop(block, dim), dim + 1, least(block + _BLOCK, dims))
        with when((first + parts).equals(block + _BLOCK)):
            kept.finish_block(block)
        kept.write_cavity(tile, outputs, first + parts, parts)


class KernelCavities:
    """As `TensorCavities`."""

    def __init__(self, inputs: Sequence[Tensor], parts: int) -> None:
        frames, self.dims, times = inputs[2].shape
        self.grid, self.parts, self.done = Grid(frames, times), Fixed(parts), 0
        size = self.grid.tiles * WIDTH * _vectors_a_tile(self.dims)
        spare, _SPARE.memory = getattr(_SPARE, "memory", None), None
        fits = spare is not None and len(spare) >= size
        self.memory: Any = spare if fits else inputs[0].new_empty(size)
        self.like = inputs[2][:, :parts]
        problem = Problem.of(self.grid, inputs)._replace(dims=self.dims)
        self._run(_begin, problem, self.memory, cost=self.dims**3)

    def _run(self, kernel: Kernel, *arguments: Any, cost: int) -> None:
        self.next = self.like.new_empty(self.like.shape), self.like.new_empty(self.like.shape)
        self.grid.run(kernel, [*map(as_rows, self.next)], *arguments, self.parts, cost=cost)

    def cavity(self) -> tuple[Tensor, Tensor]:
        return self.next

    def update(self, mean: Tensor, variance: Tensor) -> None:
        if self.done + self.parts < self.dims:
            prior = [self.grid.input(as_rows(x)) for x in (mean, variance)]
            self._run(_update, prior, self.memory, (self.dims, self.done), cost=self.dims**2)
        elif len(self.memory) <= _LARGEST_SPARE:
            _SPARE.memory = self.memory
        self.done += self.parts
