"""The analytic backward pass of the Gaussian kernel.

With S = inv(A), x = S e for the matched residual e, and V_k = S_k / S_kk, the outputs obey

    d precision_k = V_k' dA V_k - d(1 / w_k)
    d (x_k / S_kk) = V_k' de - V_k' dA (x - x_k V_k)

and in both the term in d(1 / w_k) cancels exactly, so it is left out rather than subtracted.
"""

from typing import Any

from torch import Tensor

from ..simd.jit import Kernel
from ..simd.lanes import DOUBLE, fma
from ..simd.memory import allocated
from ..simd.tiles import Grid, Span, as_rows
from ..simd.trace import Cell
from .solver import Problem, Solver, row_start


@Kernel
def _differentiate(span: Span, outputs: Any, problem: Problem, given: Any) -> None:
    gram_grad, matched_grad, mean_grad, variance_grad = outputs
    solver = Solver(problem, DOUBLE)
    dims = problem.dims
    each = solver.each
    minus_x = solver.minus_solution
    packed = solver.array(row_start(dims))
    covariance = solver.array(dims * dims)
    linear, square, residual_grad, weighted, mean_sums = (solver.array(dims) for _ in range(5))
    allocated()
    for tile in span.tiles():
        solver.solve(tile)
        solver.form_covariance(packed)
        log_det_grad = DOUBLE(tile.read(given[2], 0))
        for k in each(0, dims):
            for j in each(0, k + 1):
                covariance[k * dims + j] = covariance[j * dims + k] = packed[row_start(k) + j]
            scale = 1 / solver.diagonal[k]
            shift_grad = DOUBLE(tile.read(given[0], k))
            square[k] = (
                fma(shift_grad, solver.mean[k] - minus_x[k], tile.read(given[1], k)) * scale * scale
            )
            linear[k] = shift_grad * scale
            mean_sums[k] = shift_grad * solver.precision[k]
        for j in each(0, dims):
            row = covariance + j * dims
            others = Cell(DOUBLE(0))
            total = Cell(DOUBLE(0))
            for start, stop in (0, j), (j + 1, dims):
                for k in each(start, stop):
                    total.value = fma(row[k], linear[k], total.value)
                    term = fma(square[k], row[k], linear[k] * minus_x[j])
                    others.value = fma(row[k], term, others.value)
            variance = solver.variance[j]
            precision = solver.precision[j]
            own = log_det_grad * precision / fma(variance, precision, 1)
            residual_grad[j] = fma(row[j], linear[j], total.value)
            tile.write(matched_grad, j, residual_grad[j])
            tile.write(variance_grad, j, own - others.value / (variance * variance))
            minus_x[j] -= solver.mean[j]  # J also enters through e = matched - J mean
        for i in each(0, dims):
            for k in each(0, dims):
                weighted[k] = covariance[i * dims + k] * square[k]
            for start, stop, copies in (0, i, 2), (i, i + 1, 1):
                for j in each(start, stop):
                    total = Cell(log_det_grad * covariance[i * dims + j])
                    for k in each(0, dims):
                        total.value = fma(weighted[k], covariance[j * dims + k], total.value)
                    cross = fma(residual_grad[i], minus_x[j], residual_grad[j] * minus_x[i])
                    tile.write(gram_grad, i * dims + j, fma(cross, 0.5, total.value) * copies)
                    entry = -solver.gram(tile, i, j)
                    mean_sums[i] = fma(entry, residual_grad[j], mean_sums[i])
                    if copies == 2:
                        mean_sums[j] = fma(entry, residual_grad[i], mean_sums[j])
                        if gram_grad.varies:
                            tile.write(gram_grad, j * dims + i, DOUBLE(0))
        for i in each(0, dims):
            tile.write(mean_grad, i, mean_sums[i])


def backward(*inputs: Tensor) -> tuple[Tensor, ...]:
    frames, dims, times = inputs[2].shape
    results = [x.new_empty(x.shape) for x in inputs[:4]]
    grid = Grid(frames, times)
    given = [grid.input(as_rows(gradient)) for gradient in inputs[4:]]
    cost = 3 * dims * (dims * dims + 50)
    grid.run(
        _differentiate, [*map(as_rows, results)], Problem.of(grid, inputs[:4]), given, cost=cost
    )
    return tuple(results)
