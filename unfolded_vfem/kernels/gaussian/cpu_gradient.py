"""The analytic backward pass of the Gaussian kernel.

With S = inv(A), x = S e for the matched residual e, and V_k = S_k / S_kk, the outputs obey

    d precision_k = V_k' dA V_k - d(1 / w_k)
    d (x_k / S_kk) = V_k' de - V_k' dA (x - x_k V_k)

and in both the term in d(1 / w_k) cancels exactly, so it is left out rather than subtracted.
"""

from typing import Any

from ..simd.jit import Array, kernel
from ..simd.lanes import FLUSH_DENORMALS, fma, swap_float_mode, vectors, width, zero_of
from ..simd.tiles import drain_tile, read_gradient, same_as_next, write_tile
from .cpu import (
    DIAGONAL,
    INVERSE_PIVOT,
    MEAN,
    PRECISION,
    SOLUTION,
    VARIANCE,
    allocate,
    form_covariance,
    solve_tile,
)


@kernel
def differentiate(
    lanes: Any, inputs: Any, outputs: Any, floor: float, places: Array, start: int, stop: int
) -> None:
    """`inputs` ends with the gradients of the three outputs. Gives those of J, e and w.

    J's is a lower triangle of twice its symmetric part.
    """
    zero = zero_of(lanes)
    problem, dims = inputs[:4], inputs[2].shape[1]
    scratch = allocate(problem, zero)
    work, covariance = scratch[0], vectors((dims, dims), zero)
    given, gram_grad = vectors((3, dims), zero), vectors((dims * dims,), zero)
    matched_grad, variance_grad = vectors((dims,), zero), vectors((dims,), zero)
    for i in range(dims * dims):
        gram_grad[i] = zero
    mode, new = swap_float_mode(FLUSH_DENORMALS), start < stop
    for at in range(start, stop, width(zero)):
        solve_tile(scratch, problem, floor, places, at, new)
        new = not same_as_next(inputs[0], places, at, width(zero), stop)
        form_covariance(covariance, scratch[4], work[INVERSE_PIVOT])
        for i in range(3):
            read_gradient(given[i], inputs[4 + i], places, at)
        linear, square, log_det_grad, minus_x = given[0], given[1], given[2, 0], work[SOLUTION]
        for k in range(dims):
            scale = 1.0 / work[DIAGONAL, k]
            square[k] = fma(linear[k], work[MEAN, k] - minus_x[k], square[k]) * scale * scale
            linear[k] *= scale
        for j in range(dims):
            row, total, others = covariance[j], zero, zero
            for k in range(dims):
                total = fma(row[k], linear[k], total)
                if k != j:
                    others = fma(row[k], fma(square[k], row[k], linear[k] * minus_x[j]), others)
            variance, precision = work[VARIANCE, j], work[PRECISION, j]
            own = log_det_grad * precision / fma(variance, precision, 1.0)
            matched_grad[j], variance_grad[j] = total, own - others / (variance * variance)
        weighted = given[2]
        for i in range(dims):
            for k in range(dims):
                weighted[k] = covariance[i, k] * square[k]
            for j in range(i + 1):
                total, row = log_det_grad * covariance[i, j], covariance[j]
                for k in range(dims):
                    total = fma(weighted[k], row[k], total)
                cross = fma(matched_grad[i], minus_x[j], matched_grad[j] * minus_x[i])
                gram_grad[i * dims + j] += fma(total, 2.0, cross)
        if new:
            drain_tile(gram_grad, outputs[0], places, at)
        write_tile(matched_grad, outputs[1], places, at)
        write_tile(variance_grad, outputs[2], places, at)
    swap_float_mode(mode)
