"""The Gaussian detector's small solves, with symbols in the vector lanes.

With J = H'H and A = J + 1/w = L D L', it builds X = 1/L row by row. Every output is formed without
subtracting 1/w, so it stays accurate both for known symbols and at high SNR. Triangles are packed
by rows.
"""

from typing import Any

from ..simd.functions import log_ratio
from ..simd.jit import Array, Vector, allocating, helper, inline, kernel
from ..simd.lanes import FLUSH_DENORMALS, convert, fma, swap_float_mode, vectors, width, zero_of
from ..simd.tiles import pointer, read_tile, row_of, same_as_next, write_tile

# Rows of the scratch array `work` [ROWS, dims].
MEAN, VARIANCE, MATCHED, SOLUTION, INVERSE_PIVOT, PIVOT_GAIN, DIAGONAL, PRECISION, ROWS = range(9)


@inline
def row_start(row: int) -> int:
    return row * (row + 1) >> 1


@helper
def form_gram(gram: Array, channel: Array, dims: int) -> None:
    for i in range(row_start(dims)):
        gram[i] = convert(0.0, gram[0])
    chips = len(channel) // dims
    for chip in range(0, chips, 2):
        first, second = (
            pointer(channel, chip * dims),
            pointer(channel, min(chip + 1, chips - 1) * dims),
        )
        for i in range(dims):
            a, b, row = first[i], second[i] * (chip + 1 < chips), pointer(gram, row_start(i))
            for j in range(i + 1):
                row[j] = fma(a, first[j], fma(b, second[j], row[j]))


@helper
def match_residual(work: Array, channel: Array, received: Array) -> None:
    """row_of(work, MATCHED) = H'(r - H mean)."""
    dims, mean, matched = work.shape[1], row_of(work, MEAN), row_of(work, MATCHED)
    zero = convert(0.0, mean[0])
    for i in range(dims):
        matched[i] = zero
    chips = len(received)
    for chip in range(0, chips, 2):
        other = min(chip + 1, chips - 1)
        first, second = pointer(channel, chip * dims), pointer(channel, other * dims)
        a, b = -received[chip], -received[other]
        for i in range(dims):
            a, b = fma(first[i], mean[i], a), fma(second[i], mean[i], b)
        a, b = -a, -b * (chip + 1 < chips)
        for i in range(dims):
            matched[i] = fma(first[i], a, fma(second[i], b, matched[i]))


@helper
def _solve_leading(out: Array, right: Array, size: int, inverse: Array, pivots: Array) -> Vector:
    """out = -inv(A) right on the leading `size` rows. Returns right' inv(A) right."""
    zero = quadratic = convert(0.0, right[0])
    for k in range(size):
        out[k] = zero
    for j in range(0, size - 3, 4):  # four rows at a time share their loads
        r0, r1 = pointer(inverse, row_start(j)), pointer(inverse, row_start(j + 1))
        r2, r3 = pointer(inverse, row_start(j + 2)), pointer(inverse, row_start(j + 3))
        v0, v1 = right[j], fma(r1[j], right[j], right[j + 1])
        v2 = fma(r2[j], right[j], fma(r2[j + 1], right[j + 1], right[j + 2]))
        v3 = fma(r3[j], right[j], fma(r3[j + 1], right[j + 1], right[j + 3]))
        v3 = fma(r3[j + 2], right[j + 2], v3)
        for k in range(j):
            x = right[k]
            v0, v1 = fma(r0[k], x, v0), fma(r1[k], x, v1)
            v2, v3 = fma(r2[k], x, v2), fma(r3[k], x, v3)
        l0, l1 = -v0 * pivots[j], -v1 * pivots[j + 1]
        l2, l3 = -v2 * pivots[j + 2], -v3 * pivots[j + 3]
        quadratic -= fma(v0, l0, v1 * l1) + fma(v2, l2, v3 * l3)
        for k in range(j):
            out[k] = fma(r0[k], l0, fma(r1[k], l1, fma(r2[k], l2, fma(r3[k], l3, out[k]))))
        out[j] = fma(r1[j], l1, fma(r2[j], l2, fma(r3[j], l3, l0)))
        out[j + 1] = fma(r2[j + 1], l2, fma(r3[j + 1], l3, l1))
        out[j + 2], out[j + 3] = fma(r3[j + 2], l3, l2), l3
    for j in range(size & ~3, size):
        row, v = pointer(inverse, row_start(j)), right[j]
        for k in range(j):
            v = fma(row[k], right[k], v)
        out[j] = weight = -v * pivots[j]
        quadratic -= v * weight
        for k in range(j):
            out[k] = fma(row[k], weight, out[k])
    return quadratic


@helper
def factorise(work: Array, gram: Array, inverse: Array, floor: float) -> None:
    """From MATCHED and VARIANCE: -inv(A) matched, diag inv(A), and the cavity precisions."""
    dims, pivots, tails = work.shape[1], row_of(work, INVERSE_PIVOT), row_of(work, DIAGONAL)
    rows = pointer(inverse, 0)
    for i in range(dims):
        own, row = pointer(gram, row_start(i)), pointer(inverse, row_start(i))
        gain = max(own[i] - _solve_leading(row, own, i, rows, pivots), 0.0)
        variance = work[VARIANCE, i] = max(work[VARIANCE, i], floor)
        work[PIVOT_GAIN, i], pivots[i] = gain, variance / fma(gain, variance, 1.0)
        row[i], tails[i] = convert(1.0, gain), convert(0.0, gain)
        for k in range(i):
            tails[k] = fma(row[k] * pivots[i], row[k], tails[k])
    _solve_leading(row_of(work, SOLUTION), row_of(work, MATCHED), dims, rows, pivots)
    for i in range(dims):
        explained = work[PIVOT_GAIN, i] * pivots[i] - tails[i] / work[VARIANCE, i]
        work[DIAGONAL, i] = tails[i] + pivots[i]
        work[PRECISION, i] = max(explained, 0.0) / work[DIAGONAL, i]


@helper
def form_covariance(covariance: Array, inverse: Array, pivots: Array) -> None:
    """inv(A) = X' inv(D) X, as a full matrix."""
    for i in range(len(pivots)):
        row = pointer(inverse, row_start(i))
        for j in range(i + 1):
            covariance[i, j] = convert(0.0, pivots[0])
        for j in range(i + 1):
            weight, target = row[j] * pivots[i], row_of(covariance, j)
            for k in range(j + 1):
                target[k] = fma(weight, row[k], target[k])
    for i in range(len(pivots)):
        for j in range(i):
            covariance[j, i] = covariance[i, j]


@helper
def solve_tile(scratch: Any, inputs: Any, floor: float, places: Array, at: int, new: bool) -> None:
    """Read a tile and factorise it. `new` says that its channel is not that of the last tile."""
    work, channel, received, gram, inverse = scratch
    if new:
        read_tile(channel, inputs[0], places, at)
        form_gram(gram, channel, work.shape[1])
    read_tile(received, inputs[1], places, at)
    read_tile(row_of(work, MEAN), inputs[2], places, at)
    read_tile(row_of(work, VARIANCE), inputs[3], places, at)
    match_residual(work, channel, received)
    factorise(work, gram, inverse, floor)


@allocating
def allocate(inputs: Any, like: Any) -> Any:
    chips, dims = inputs[1].shape[1], inputs[2].shape[1]
    work, channel = vectors((ROWS, dims), like), vectors((chips * dims,), like)
    gram, inverse = vectors((row_start(dims),), like), vectors((row_start(dims),), like)
    return work, channel, vectors((chips,), like), gram, inverse


@kernel
def cavity(
    lanes: Any, inputs: Any, outputs: Any, floor: float, places: Array, start: int, stop: int
) -> None:
    """Outputs: shift, precision, log det(I + W J), and how much the solve magnifies rounding."""
    zero = zero_of(lanes)
    scratch = allocate(inputs, zero)
    work, gram, summary = scratch[0], scratch[3], vectors((2,), zero)
    mode, new = swap_float_mode(FLUSH_DENORMALS), start < stop
    for at in range(start, stop, width(zero)):
        solve_tile(scratch, inputs, floor, places, at, new)
        new = not same_as_next(inputs[0], places, at, width(zero), stop)
        log_det = inflation = zero
        top = bottom = zero + 1.0
        for i in range(work.shape[1]):
            diagonal = work[DIAGONAL, i]
            inflation = max(inflation, gram[row_start(i) + i] * diagonal)
            work[MEAN, i] = work[MEAN, i] * work[PRECISION, i] - work[SOLUTION, i] / diagonal
            top *= fma(work[PIVOT_GAIN, i], work[VARIANCE, i], 1.0)
            if i & 1 or i == work.shape[1] - 1:  # one logarithm for two pivots
                log_det, top = log_det + log_ratio(top, bottom, zero), bottom
        summary[0], summary[1] = log_det, inflation
        write_tile(row_of(work, MEAN), outputs[0], places, at)
        write_tile(row_of(work, PRECISION), outputs[1], places, at)
        write_tile(summary, outputs[2], places, at)
        write_tile(pointer(summary, 1), outputs[3], places, at)
    swap_float_mode(mode)
