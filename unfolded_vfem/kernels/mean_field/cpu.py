"""Fused mean-field sweeps and their backward pass, with symbols in the vector lanes.

tensor.py has the equations and shapes.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..mapping.cpu import level_metrics, square_levels
from ..mapping.tensor import Square
from ..marginals.cpu import extrinsic_llrs
from ..simd.functions import soft_bit
from ..simd.gradient import pull_back
from ..simd.jit import Fixed, Kernel
from ..simd.lanes import Lanes, fma, side_by_side
from ..simd.memory import Vectors, allocated, scratch
from ..simd.tiles import Grid, Span, Tile, as_rows
from ..simd.trace import Cell, Index, Int, choose, loop, steps
from .tensor import bit_field

_TILES = 4  # each update waits for the last one's tanh, so give the CPU several at once


class Task(NamedTuple):
    coupling: Any
    power: Any
    matched: Any
    prior: Any
    mean: Any
    extrinsic: Any
    steps: Any
    sweeps: Any
    dims: Any
    first: Any
    modulation: str
    demap: bool

    def turns(self, *, backwards: bool = False) -> Iterator[tuple[Int, Int]]:
        """(sweep, dimension)."""
        for sweep in loop(self.sweeps - 1, -1, -1) if backwards else loop(0, self.sweeps):
            for turn in loop(self.dims - 1, -1, -1) if backwards else loop(0, self.dims):
                dim = turn + self.first
                yield sweep, choose(dim < self.dims, dim, dim - self.dims)


def _updated(task: Task, values: Sequence[Lanes]) -> list[Lanes]:
    """One dimension's new means and extrinsics, from what `_Beliefs.inputs` lists."""
    scheme = Square(task.modulation)
    field, power, keep, gain, damping, *bits = values
    priors, means, llrs = (bits[i * scheme.depth : (i + 1) * scheme.depth] for i in range(3))
    if task.demap:
        levels = square_levels(scheme)
        llrs = extrinsic_llrs(level_metrics(levels, max(levels), field, power), priors)
        return [*(soft_bit(a + b)[0] for a, b in zip(priors, llrs, strict=True)), *llrs]
    for bit in range(scheme.depth):
        llrs[bit] = fma(bit_field(scheme, means, bit, field, power), gain, llrs[bit] * keep)
        target = soft_bit(priors[bit] + llrs[bit])[0]
        means[bit] = fma(means[bit] - target, damping, target)
    return [*means, *llrs]


class _Beliefs:
    """One tile's `state`: for each dimension its bit means, then its extrinsics."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.scheme = Square(task.modulation)
        self.kind = task.prior.data.kind
        self.depth = self.scheme.depth
        self.size = 2 * self.scheme.depth
        self.state = scratch(task.dims * self.size, self.kind)
        self.symbols, self.matched = (scratch(task.dims, self.kind) for _ in range(2))
        self.prior = scratch(task.dims * self.depth, self.kind)

    def of(self, values: Vectors, dim: Index) -> list[Lanes]:
        return [values[dim * self.size + item] for item in range(self.size)]

    def set(self, dim: Index, values: Sequence[Lanes]) -> None:
        for item, value in enumerate(values):
            self.state[dim * self.size + item] = value
        self.symbols[dim] = self.scheme.level(values[: self.depth])

    def rows(self, dim: Index) -> list[Index]:
        return [dim * self.depth + bit for bit in range(self.depth)]

    def read(self, tile: Tile, operands: Sequence[Any], dim: Index) -> list[Lanes]:
        return [tile.read(operand, row) for operand in operands for row in self.rows(dim)]

    def write(self, tile: Tile, operands: Sequence[Any], values: Vectors) -> None:
        for dim in loop(0, self.task.dims):
            places = [(operand, row) for operand in operands for row in self.rows(dim)]
            for place, value in zip(places, self.of(values, dim), strict=True):
                tile.write(*place, value)

    def begin(self, tile: Tile) -> None:
        for dim in loop(0, self.task.dims):
            self.set(dim, self.read(tile, (self.task.mean, self.task.extrinsic), dim))
            self.matched[dim] = tile.read(self.task.matched, dim)
            for row in self.rows(dim):
                self.prior[row] = tile.read(self.task.prior, row)

    def field(self, tile: Tile, dim: Int) -> Lanes:
        """In four sums, so that they overlap."""
        coupling = self.task.coupling
        dims = self.task.dims
        row = coupling._replace(data=coupling.data + dim * dims * coupling.row_stride)
        sums = [Cell(self.matched[dim]), *(Cell(self.kind(-0.0)) for _ in range(3))]
        each = steps(unrolled=isinstance(dims, int))
        whole = dims // 4 * 4
        for start, stop, count in (0, whole, 4), (whole, dims, 1):
            for j in each(start, stop, count):
                for i, partial in enumerate(sums[:count]):
                    partial.value = fma(-self.symbols[j + i], tile.read(row, j + i), partial.value)
        a, b, c, d = (partial.value for partial in sums)
        return (a + b) + (c + d)

    def inputs(self, tile: Tile, sweep: Int, dim: Int, field: Lanes) -> list[Lanes]:
        step = [self.kind(self.task.steps[3 * sweep + item]) for item in range(3)]
        prior = [self.prior[row] for row in self.rows(dim)]
        return [field, tile.read(self.task.power, dim), *step, *prior, *self.of(self.state, dim)]


@Kernel
def _forward(span: Span, outputs: Any, task: Task, size: int) -> None:
    beliefs = [_Beliefs(task) for _ in range(size)]
    allocated()
    for tiles in span.bundles(size):
        pairs = list(zip(beliefs, tiles, strict=True))
        for own, tile in pairs:
            own.begin(tile)
        for sweep, dim in task.turns():
            inputs = [own.inputs(tile, sweep, dim, own.field(tile, dim)) for own, tile in pairs]
            results = side_by_side(lambda *values: _updated(task, values), inputs)
            for own, values in zip(beliefs, results, strict=True):
                own.set(dim, values)
        for own, tile in pairs:
            own.write(tile, outputs, own.state)


@Kernel
def _backward(span: Span, outputs: Any, task: Task, given: Any) -> None:
    own = _Beliefs(task)
    dims = task.dims
    size = own.size
    depth = own.depth
    tape = scratch(task.sweeps * dims * (size + 1), own.kind)
    # The gradients of the coupling, power, matched, prior and steps; then of the state and symbols.
    counts = dims * dims, dims, dims, dims * depth, 3 * task.sweeps, dims * size, dims
    sums = [scratch(count, own.kind) for count in counts]
    coupling, power, matched, prior, step_sums, state, symbols = sums
    allocated()
    for tile in span.tiles():
        own.begin(tile)
        for sweep, dim in task.turns():
            field = own.field(tile, dim)
            saved = tape + (sweep * dims + dim) * (size + 1)
            for item, value in enumerate([*own.of(own.state, dim), field]):
                saved[item] = value
            own.set(dim, _updated(task, own.inputs(tile, sweep, dim, field)))
        for values, count in zip(sums, counts, strict=True):
            values.fill(loop(0, count), 0)
        for dim in loop(0, dims):
            for item, value in enumerate(own.read(tile, given, dim)):
                state[dim * size + item] = value
        for sweep, dim in task.turns(backwards=True):
            saved = tape + (sweep * dims + dim) * (size + 1)
            own.set(dim, own.of(saved, 0))
            inputs = own.inputs(tile, sweep, dim, saved[size])
            results = _updated(task, inputs)
            results.append(own.scheme.level(results[:depth]))
            field, *found = pull_back(results, [*own.of(state, dim), symbols[dim]], inputs)
            targets = [power + dim, *(step_sums + (3 * sweep + item) for item in range(3))]
            for target, value in zip(
                [*targets, *(prior + r for r in own.rows(dim))], found, strict=False
            ):
                target[0] += value
            for item, value in enumerate(found[-size:]):
                state[dim * size + item] = value
            matched[dim] = matched[dim] + field
            symbols[dim] = 0
            for j in loop(0, dims):
                symbols[j] = fma(-field, tile.read(task.coupling, dim * dims + j), symbols[j])
                coupling[dim * dims + j] = fma(-field, own.symbols[j], coupling[dim * dims + j])
        for dim in loop(0, dims):
            means = own.of(own.state, dim)[:depth]
            for bit, value in enumerate(
                pull_back([own.scheme.level(means)], [symbols[dim]], means)
            ):
                state[dim * size + bit] += value
        for operand, values, count in zip([*outputs[:4], outputs[6]], sums, counts, strict=False):
            for row in loop(0, count):
                tile.write(operand, row, values[row])
        own.write(tile, outputs[4:6], state)


def _task(tensors: Sequence[Tensor], options: Sequence[Any]) -> tuple[Grid, Task, int]:
    frames, dims, times = tensors[2].shape
    sweeps = len(tensors[6])
    grid = Grid(frames, times)
    state = [x if x.stride(-1) else x[..., :1] for x in tensors[4:6]]  # zeros need no memory
    operands = [grid.input(as_rows(tensor)) for tensor in (*tensors[:4], *state)]
    size = Fixed(dims) if dims <= 8 and grid.is_large else dims
    task = Task._make([*operands, tensors[6].contiguous(), sweeps, size, *options])
    return grid, task, sweeps * dims * (dims + 30)


def forward(*args: Any) -> tuple[Tensor, Tensor]:
    grid, task, cost = _task(args[:7], args[7:])
    mean, extrinsic = (args[3].new_empty(args[3].shape) for _ in range(2))
    size = Fixed(_TILES if grid.is_large else 1)
    grid.run(_forward, [as_rows(mean), as_rows(extrinsic)], task, size, cost=cost)
    return mean, extrinsic


def backward(*args: Any) -> tuple[Tensor, ...]:
    grid, task, cost = _task(args[:7], args[9:])
    results = [x.new_empty(x.shape) for x in args[:7]]
    outputs = [*map(as_rows, results[:6]), results[6].view(1, -1, 1, 1)]
    given = [grid.input(as_rows(gradient)) for gradient in args[7:9]]
    grid.run(_backward, outputs, task, given, cost=3 * cost)
    return tuple(results)
