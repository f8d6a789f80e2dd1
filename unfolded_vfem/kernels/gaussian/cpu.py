"""The Gaussian kernel. It repeats ill-conditioned float32 solves in float64."""

from typing import Any

from torch import Tensor

from ..simd.functions import log_ratio
from ..simd.jit import Kernel
from ..simd.lanes import DOUBLE, fma, maximum, select
from ..simd.memory import allocated
from ..simd.tiles import Grid, Span, Tile, as_rows
from ..simd.trace import Cell, when
from .solver import Problem, Solver

_FLOAT32_INFLATION = 30.0  # rounding magnified more than this could cost an LLR its 1e-3


def _write(solver: Solver, tile: Tile, outputs: Any, lanes: Any = None) -> Any:
    """Write all lanes, or only these. Returns those whose rounding is magnified too much."""

    def put(operand: Any, row: Any, value: Any) -> None:
        tile.write(
            operand, row, value if lanes is None else select(lanes, value, tile.read(operand, row))
        )

    inflation, log_det = Cell(solver.kind(0)), Cell(solver.kind(0))
    for i in solver.each(0, solver.dims):
        put(outputs[0], i, solver.shift(i))
        put(outputs[1], i, solver.precision[i])
        inflation.value = maximum(inflation.value, solver.diagonal[i] * solver.gram(tile, i, i))
    pairs = solver.dims // 2 * 2
    for start, stop, count in (0, pairs, 2), (pairs, solver.dims, 1):  # one logarithm for two
        for i in solver.each(start, stop, count):
            first, *others = (
                fma(solver.gains[i + r], solver.variance[i + r], 1) for r in range(count)
            )
            log_det.value += log_ratio(first * others[0] if others else first, 1)
    put(outputs[2], 0, log_det.value)
    return ~(inflation.value < _FLOAT32_INFLATION)


@Kernel
def _cavity(span: Span, outputs: Any, problem: Problem) -> None:
    kind = problem.mean.data.kind
    solver, exact = Solver(problem, kind), None if kind == DOUBLE else Solver(problem, DOUBLE)
    allocated()
    for tile in span.tiles():
        solver.solve(tile)
        doubtful = _write(solver, tile, outputs)
        if exact is not None:
            with when(doubtful.any()):
                exact.solve(tile)
                _write(exact, tile, outputs, doubtful)


def cavity(*inputs: Tensor) -> tuple[Tensor, ...]:
    frames, dims, times = inputs[2].shape
    outputs = [inputs[2].new_empty(frames, rows, times) for rows in (dims, dims, 1)]
    grid = Grid(frames, times)
    problem = Problem.of(grid, inputs)
    grid.run(_cavity, [*map(as_rows, outputs)], problem, cost=dims * (dims * dims + 50))
    return tuple(outputs)
