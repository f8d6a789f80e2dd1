"""The Gaussian kernels. They repeat ill-conditioned float32 solves in float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ..limits import FLOAT32_INFLATION, variance_floor
from ..mapping import cpu as mapping
from ..mapping.tensor import Square
from ..normal import cpu as normal
from ..normal.op import VaryingChannel
from ..simd.functions import log_ratio
from ..simd.jit import Fixed, Kernel
from ..simd.lanes import DOUBLE, Kind, Lanes, fma, maximum, select
from ..simd.memory import allocated, scratch
from ..simd.tiles import Grid, Operand, Span, Tile, as_rows, one_tile
from ..simd.trace import Cell, Index, loop, when
from .solver import Problem, Solver, size_of


class _Cavities:
    """One tile's `shift`, `precision` and, if wanted, `log_det`."""

    def __init__(self, problem: Problem, kind: Kind, *, with_log_det: bool) -> None:
        self.solver = Solver(problem, kind)
        self.with_log_det = with_log_det
        # Seldom used, so it is not worth unrolling.
        looped = problem._replace(dims=Cell(problem.dims).value)
        self.exact = None if kind == DOUBLE else Solver(looped, DOUBLE)
        self.shift = scratch(problem.dims, kind)
        self.precision = scratch(problem.dims, kind)
        self.log_det = scratch(1, kind)

    def _keep(self, solver: Solver, tile: Tile, lanes: Any = None) -> Any:
        """Keep all lanes, or only these. Returns those whose rounding is magnified too much."""

        def put(values: Any, row: Index, value: Lanes) -> None:
            values[row] = value if lanes is None else select(lanes, value, values[row])

        inflation = Cell(solver.kind(0))
        log_det = Cell(solver.kind(0))
        for i in solver.each(0, solver.dims):
            put(self.shift, i, solver.shift(i))
            put(self.precision, i, solver.precision[i])
            # A sure symbol has a tiny diagonal, yet its precision may be a small rest of its power.
            power = solver.kind(solver.gram(tile, i, i))
            lost = 0.1 * fma(solver.precision[i], -FLOAT32_INFLATION, power)
            inflation.value = maximum(inflation.value, maximum(lost, solver.diagonal[i] * power))
        if self.with_log_det:
            pairs = solver.dims // 2 * 2
            for start, stop, count in (0, pairs, 2), (pairs, solver.dims, 1):  # a log for two
                for i in solver.each(start, stop, count):
                    first, *others = (
                        fma(solver.gains[i + r], solver.variance[i + r], 1) for r in range(count)
                    )
                    log_det.value += log_ratio(first * others[0] if others else first, 1)
            put(self.log_det, 0, log_det.value)
        return ~(inflation.value < FLOAT32_INFLATION)

    def find(self, tile: Tile, prior: Callable[[Index], Any] | None = None) -> None:
        self.solver.solve(tile, prior)
        doubtful = self._keep(self.solver, tile)
        if self.exact is not None:
            with when(doubtful.any()):
                self.exact.solve(tile, prior)
                self._keep(self.exact, tile, doubtful)


@Kernel
def _cavity(span: Span, outputs: Any, problem: Problem) -> None:
    found = _Cavities(problem, problem.mean.data.kind, with_log_det=True)
    allocated()
    for tile in span.tiles():
        found.find(tile)
        for i in loop(0, problem.dims):
            tile.write(outputs[0], i, found.shift[i])
            tile.write(outputs[1], i, found.precision[i])
        tile.write(outputs[2], 0, found.log_det[0])


def cavity(*inputs: Tensor) -> tuple[Tensor, ...]:
    frames, dims, times = inputs[2].shape
    outputs = [inputs[2].new_empty(frames, rows, times) for rows in (dims, dims, 1)]
    grid = Grid(frames, times)
    problem = Problem.of(grid, inputs)
    grid.run(_cavity, [*map(as_rows, outputs)], problem, cost=dims * (dims * dims + 50))
    return tuple(outputs)


class _Equations(NamedTuple):
    """Those that lie in memory, as a kernel's argument."""

    gram: Any
    matched: Any

    def operands(self, dims: Index) -> tuple[Operand, Operand]:
        return self.gram, self.matched

    def form(self, tile: Tile, problem: Problem) -> None:
        pass


class _Channel(NamedTuple):
    """A `VaryingChannel` in their place, from which the kernel forms those of each tile."""

    inputs: Any
    rows: Any
    options: str

    def operands(self, dims: Index) -> tuple[Operand, Operand]:
        return one_tile(dims * dims, DOUBLE), one_tile(dims, DOUBLE)

    def form(self, tile: Tile, problem: Problem) -> None:
        gram, matched, _ = normal.equations(self.options, *map(tile.whole, self.inputs, self.rows))
        for operand, vectors in (problem.gram, gram), (problem.matched, matched):
            for row, vector in enumerate(vectors):
                tile.write(operand, row, vector)


@Kernel
def _detect(
    span: Span, outputs: Any, source: _Equations | _Channel, sizes: Any, prior: Any, sweeps: Any
) -> None:
    dims, floor = sizes
    steps, count, options, damps = sweeps
    gram, matched = source.operands(dims)
    problem = Problem(gram, matched, mean=None, variance=None, dims=dims, floor=floor)
    name = options.split()[0]
    kind = prior.data.kind
    parts = Square(name).parts
    found = _Cavities(problem, kind, with_log_det=False)
    sites = scratch(problem.dims, kind), scratch(problem.dims, kind)
    allocated()

    def each_user(tile: Tile, step: Any, text: str, inputs: Any, *rest: Any) -> Any:
        for user in loop(0, problem.dims // parts):
            rows = [[values[user * parts + part] for part in range(parts)] for values in inputs]
            yield user, step(text, tile.group(prior, user), [], *rows, *rest)

    def set_sites(results: Any) -> None:
        for user, moments in results:
            for values, own in zip(sites, moments, strict=True):
                for part, value in enumerate(own):
                    values[user * parts + part] = value

    cavities = found.shift, found.precision
    for tile in span.tiles():
        source.form(tile, problem)
        set_sites(each_user(tile, mapping.moments, options, ()))
        for sweep in loop(0, count + 1):
            found.find(tile, lambda i: [values[i] for values in sites])
            with when(sweep < count):
                step = [kind(steps[2 * sweep + item]) for item in range(2)]
                rule = f"{name} {damps}"
                set_sites(each_user(tile, mapping.refit, rule, (*cavities, *sites), step))
        for user, (llrs,) in each_user(tile, mapping.demap, name, cavities):
            tile.write(outputs[0], user, *llrs)


def _launch(
    source: _Equations | _Channel,
    grid: Grid,
    prior: Tensor,
    steps: Tensor,
    options: str,
    damps: str,
) -> Tensor:
    _, times = grid.shape
    dims = prior.shape[1] * Square(options.split()[0]).parts
    sizes = size_of(grid, dims), variance_floor(prior.dtype)
    extrinsic = prior.new_empty(prior.shape)
    llr = prior.unflatten(-1, (times, -1))
    out = extrinsic.unflatten(-1, (times, -1))
    sweeps = steps.contiguous(), len(steps), options, damps
    cost = (len(steps) + 1) * dims * (dims * dims + 100)
    grid.run(_detect, [out], source, sizes, grid.input(llr), sweeps, cost=cost)
    return extrinsic


def detect(
    gram: Tensor, matched: Tensor, prior: Tensor, steps: Tensor, options: str, damps: str
) -> Tensor:
    frames, _, times = matched.shape
    grid = Grid(frames, times)
    source = _Equations(grid.input(as_rows(gram)), grid.input(as_rows(matched)))
    return _launch(source, grid, prior, steps, options, damps)


def detect_varying(
    channel: VaryingChannel, prior: Tensor, steps: Tensor, options: str, damps: str
) -> Tensor:
    grid = Grid(len(prior), channel.times)
    rows = [Fixed(tensor.shape[1]) for tensor in channel.tensors]
    source = _Channel([*map(grid.input, channel.tensors)], rows, channel.options)
    return _launch(source, grid, prior, steps, options, damps)
