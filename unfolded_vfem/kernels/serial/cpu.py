"""The serial cavities by halving, in place and so without gradients.

Integrating out a dimension i with the prior N(m, w) leaves normal equations for the others:

    J_jk -= p J_ij J_ik        b_j -= p J_ij (b_i + m / w)        p = w / (1 + w J_ii)

and those of one dimension alone are its cavity. The first half of the users is done on equations
without the second half, and so on down, for 0.4 D^3 a symbol in all. plan.py has the order.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..gaussian.solver import Problem
from ..limits import FLOAT32_INFLATION
from ..simd.jit import Fixed, Kernel, Prepared
from ..simd.lanes import DOUBLE, SINGLE, WIDTH, fma, maximum
from ..simd.memory import Vectors, allocated, scratch
from ..simd.tiles import Grid, Span, Tile, as_rows
from ..simd.trace import Index, Int, choose, least, loop, when
from .plan import Step, plan_of, row_place


class _Store(NamedTuple):
    memory: Any
    length: Any  # in float64 vectors, of each tile's share
    singles: Any
    sources: Any
    is_mild: Any  # whether float32 will do for a frame; None for never
    parts: int


class _Reduction:
    """One `Step` on a tile's `memory`. `work` has room for the dropped rows and their pivots."""

    def __init__(
        self, problem: Problem, store: _Store, step: Step, memory: Vectors, work: Vectors
    ) -> None:
        self.problem = problem
        self.step = step
        self.size = step.size
        self.kind = memory.kind
        self.source = memory + step.place
        self.target = memory + step.kept_place
        self.sources = store.sources + step.sources
        self.dropped = step.size - step.kept_size
        self.pivots = work
        self.work = work + problem.dims
        self.next_tile = store.length * WIDTH * (1 if self.kind.is_double else 2)

    def _index(self, i: Index) -> Int:
        turned = i + self.step.turn
        return choose(turned < self.size, turned, turned - self.size)

    def _read(self, tile: Tile, own: Vectors, i: Int) -> None:
        sources = self.sources + row_place(self.size, i)
        with when(self.step.place < 0):
            for j in loop(i, self.size):
                own[j] = tile.read(self.problem.gram, sources[j])
            own[self.size] = tile.read(self.problem.matched, self._index(i))
        with when(self.step.place >= 0):
            for j in loop(i, self.size + 1):
                entry = self.source + sources[j]
                entry.scalars.prefetch(self.next_tile, WIDTH)
                own[j] = entry[0]

    def _update(self, own: Vectors, i: Int) -> None:
        done = 0
        earlier = least(i, self.dropped)
        for count in 8, 4, 1:
            whole = earlier // count * count
            for first in loop(done, whole, count):
                rows = [self.work + row_place(self.size, first + r) for r in range(count)]
                weights = [self.pivots[first + r] * row[i] for r, row in enumerate(rows)]
                for j in loop(i, self.size + 1):
                    value = own[j]
                    for weight, row in zip(weights, rows, strict=True):
                        value = fma(-weight, row[j], value)
                    own[j] = value
            done = whole

    def run(self, tile: Tile) -> None:
        problem = self.problem
        size = self.size
        dropped = self.dropped
        for i in loop(0, size):
            kept = self.target + (row_place(self.step.kept_size, i - dropped) - dropped)
            own = (self.work + row_place(size, i)).choose(i < dropped, kept)
            self._read(tile, own, i)
            self._update(own, i)
            with when(i < dropped):
                prior = problem.prior(tile)(self.step.first + self._index(i))
                mean, variance = map(self.kind, prior)
                variance = maximum(variance, problem.floor)
                self.pivots[i] = variance / fma(maximum(own[i], 0), variance, 1)
                own[size] += mean / variance


@Kernel
def _descend(span: Span, outputs: Any, shared: Any, steps: Any, count: Int) -> None:
    problem, store = shared
    work = scratch(row_place(problem.dims, problem.dims) + 2 * problem.dims, DOUBLE)
    allocated()

    def descend(tile: Tile, kind: Any) -> None:
        start = Vectors(store.memory.value, DOUBLE) + tile.number * store.length
        memory = Vectors(start.address, kind)
        fields = len(Step._fields)
        for index in loop(0, count):
            step = Step._make(steps[index * fields + field] for field in range(fields))
            _Reduction(problem, store, step, memory, Vectors(work.address, kind)).run(tile)
        for part in range(store.parts):
            single = memory + (store.singles + 2 * part)
            tile.write(outputs[0], part, single[1])
            tile.write(outputs[1], part, maximum(single[0], 0))

    for tile in span.tiles():
        if store.is_mild is None:
            descend(tile, DOUBLE)
            continue
        for kind in SINGLE, DOUBLE:
            with when(store.is_mild[tile.frame].equals(int(kind == SINGLE))):
                descend(tile, kind)


class KernelCavities:
    """As `TensorCavities`. No variance may exceed `widest`."""

    def __init__(self, inputs: Sequence[Tensor], parts: int, widest: float) -> None:
        frames, dims, times = inputs[2].shape
        self.grid = Grid(frames, times)
        self.plan = plan_of(dims, parts)
        self.shape = (frames, parts, times)
        self.parts = parts
        self.user = 0
        self.equations = inputs[:2]
        self.prior = [x.clone(memory_format=torch.contiguous_format) for x in inputs[2:]]
        self.rows = [x.split(parts, 1) for x in self.prior]
        is_mild = None
        if inputs[2].dtype == torch.float32 and not self.grid.is_folded:  # a tile is of one frame
            strongest = inputs[0].diagonal(0, 1, 2).amax((1, 2)).expand(frames)
            is_mild = strongest * widest < FLOAT32_INFLATION
        memory = inputs[0].new_empty(self.grid.tiles * WIDTH * self.plan.length)
        places = self.plan.length, self.plan.singles, self.plan.sources
        self.store = _Store(memory, *places, is_mild, Fixed(parts))
        self.shared = self._shared()

    def _shared(self) -> Prepared:
        problem = Problem.of(self.grid, [*self.equations, *self.prior])
        return Prepared((problem._replace(dims=int(problem.dims)), self.store))

    def cavity(self) -> tuple[Tensor, Tensor]:
        shift, precision = (self.prior[0].new_empty(self.shape) for _ in range(2))
        outputs = [as_rows(shift), as_rows(precision)]
        steps, depth, size = self.plan.descents[self.user]
        self.grid.run(_descend, outputs, self.shared, steps, depth, cost=size**3)
        return shift, precision

    def update(self, mean: Tensor, variance: Tensor) -> None:
        for rows, new in zip(self.rows, (mean, variance), strict=True):
            rows[self.user].copy_(new)
        self.user += 1
        if self.grid.is_folded:  # its operands are copies
            self.shared = self._shared()
