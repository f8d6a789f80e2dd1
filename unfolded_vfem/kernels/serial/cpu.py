"""Rank-one updates for the sequential schedule; tensor.py has the equations."""

from typing import Any

import numpy as np

from ..gaussian.cpu import (
    DIAGONAL,
    INVERSE_PIVOT,
    PRECISION,
    SOLUTION,
    VARIANCE,
    allocate,
    form_covariance,
    solve_tile,
)
from ..simd.jit import Array, kernel, scalar_kernel
from ..simd.lanes import FLUSH_DENORMALS, swap_float_mode, vectors, width, zero_of
from ..simd.tiles import same_as_next, write_tile


@kernel
def begin(
    lanes: Any, inputs: Any, outputs: Any, floor: float, places: Array, start: int, stop: int
) -> None:
    """Outputs: the entries of P above its diagonal, by rows, and the state (u, diag P, c)."""
    zero, dims = zero_of(lanes), inputs[2].shape[1]
    scratch = allocate(inputs, zero)
    work, covariance = scratch[0], vectors((dims, dims), zero)
    coupling, state = vectors((dims * dims,), zero), vectors((3 * dims,), zero)
    mode, new = swap_float_mode(FLUSH_DENORMALS), start < stop
    for at in range(start, stop, width(zero)):
        solve_tile(scratch, inputs, floor, places, at, new)
        new = not same_as_next(inputs[0], places, at, width(zero), stop)
        form_covariance(covariance, scratch[4], work[INVERSE_PIVOT])
        inverse, entry = work[VARIANCE], 0
        for i in range(dims):
            inverse[i] = 1.0 / inverse[i]
        for i in range(dims):
            share = state[2 * dims + i] = work[DIAGONAL, i] * inverse[i]
            state[i], state[dims + i] = -work[SOLUTION, i] * inverse[i], work[PRECISION, i] * share
            for j in range(i + 1, dims):
                coupling[entry] = -covariance[i, j] * inverse[i] * inverse[j]
                entry += 1
        write_tile(coupling, outputs[0], places, at)
        write_tile(state, outputs[1], places, at)
    swap_float_mode(mode)


@scalar_kernel
def update(arrays: Any, dim: int, start: int, stop: int) -> None:
    """Give dimension `dim` its new prior. Its row of P catches up on the earlier updates first.

    Once a dimension is done, its slot for u holds the gain of its update.
    """
    coupling, state, mean, variance, new_mean, new_variance = arrays
    _, dims, times = mean.shape
    step, weight = np.empty(times), np.empty(times)
    own = dim * dims - dim * (dim + 1) // 2
    for frame in range(start, stop):
        rows = coupling[frame]
        for earlier in range(dim):
            other = earlier * dims - earlier * (earlier + 1) // 2 + dim - earlier
            gain, link = state[frame, earlier], rows[other - 1]
            for t in range(times):
                weight[t] = gain[t] * link[t]
            for later in range(dims - dim - 1):
                target, source = rows[own + later], rows[other + later]
                for t in range(times):
                    target[t] -= weight[t] * source[t]
        gain, power, share = (
            state[frame, dim],
            state[frame, dims + dim],
            state[frame, 2 * dims + dim],
        )
        for t in range(times):
            fresh = np.float64(new_variance[frame, t])
            change, scale = fresh - variance[frame, dim, t], 1.0 / (share[t] + fresh * power[t])
            step[t] = (
                np.float64(new_mean[frame, t]) - mean[frame, dim, t] + change * gain[t]
            ) * scale
            gain[t] = change * scale
        for i in range(dim + 1, dims):
            link, old = rows[own + i - dim - 1], variance[frame, i]
            innovation, power, share = (
                state[frame, i],
                state[frame, dims + i],
                state[frame, 2 * dims + i],
            )
            for t in range(times):
                innovation[t] -= link[t] * step[t]
            for t in range(times):
                loss = gain[t] * link[t] * link[t]
                power[t], share[t] = max(power[t] - loss, 0.0), max(share[t] + old[t] * loss, 1e-30)
