"""Fused mean-field sweeps and their analytic backward pass, with symbols in the vector lanes.

tensor.py has the equations and shapes.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..simd.functions import soft_bit
from ..simd.jit import Array, Vector, helper, in_threads, inline, kernel
from ..simd.lanes import (
    FLUSH_DENORMALS,
    WIDTH,
    fma,
    prototype,
    swap_float_mode,
    vectors,
    width,
    zero_of,
)
from ..simd.tiles import (
    all_places,
    as_rows,
    drain_tile,
    in_one_frame,
    pointer,
    read_gradient,
    read_tile,
    row_of,
    same_as_next,
    write_tile,
)

MATCHED, PRIOR, MEAN, EXTRINSIC = range(4)
_LANES = 2 * WIDTH  # each update waits for the last one's tanh, so give the CPU two at once


@inline
def _field(row: Array, state: Array, dim: int) -> Vector:
    """matched - row . mean, in four sums so that they overlap."""
    mean, dims = row_of(state, MEAN), state.shape[1]
    a = -state[MATCHED, dim]
    b = c = d = a - a
    for j in range(0, dims - 3, 4):
        a, b = fma(mean[j], row[j], a), fma(mean[j + 1], row[j + 1], b)
        c, d = fma(mean[j + 2], row[j + 2], c), fma(mean[j + 3], row[j + 3], d)
    for j in range(dims & ~3, dims):
        a = fma(mean[j], row[j], a)
    return -((a + b) + (c + d))


@helper
def _sweep(coupling: Array, state: Array, steps: Array, first: int, tape: Array) -> None:
    """`coupling` holds vectors, or scalars that all lanes share. `tape` may have no rows."""
    dims = state.shape[1]
    for sweep in range(len(steps)):
        keep, gain, damping = steps[sweep, 0], steps[sweep, 1], steps[sweep, 2]
        for turn in range(first, first + dims):
            dim = turn - dims if turn >= dims else turn
            field = _field(pointer(coupling, dim * dims), state, dim)
            old_mean, old_extrinsic = state[MEAN, dim], state[EXTRINSIC, dim]
            extrinsic = fma(field, 2 * gain, old_extrinsic * keep)
            target, variance = soft_bit(state[PRIOR, dim] + extrinsic)
            state[EXTRINSIC, dim] = extrinsic
            state[MEAN, dim] = fma(old_mean - target, damping, target)
            if len(tape):
                tape[sweep, dim, 0], tape[sweep, dim, 1] = old_mean, old_extrinsic
                tape[sweep, dim, 2], tape[sweep, dim, 3] = field, target
                tape[sweep, dim, 4] = variance


@kernel
def _forward(
    lanes: Any,
    inputs: Any,
    outputs: Any,
    steps: Array,
    first: int,
    places: Array,
    start: int,
    stop: int,
) -> None:
    zero, dims = zero_of(lanes), inputs[1].shape[1]
    coupling, state = vectors((dims * dims,), zero), vectors((4, dims), zero)
    no_tape = vectors((0, dims, 5), zero)
    mode = swap_float_mode(FLUSH_DENORMALS)
    for at in range(start, stop, width(zero)):
        for row in range(4):
            read_tile(row_of(state, row), inputs[1 + row], places, at)
        if inputs[0].shape[2] == 1 and in_one_frame(places, at, width(zero)):
            _sweep(pointer(inputs[0], places[0, at] * dims * dims), state, steps, first, no_tape)
        else:
            read_tile(coupling, inputs[0], places, at)
            _sweep(pointer(coupling, 0), state, steps, first, no_tape)
        write_tile(row_of(state, MEAN), outputs[0], places, at)
        write_tile(row_of(state, EXTRINSIC), outputs[1], places, at)
    swap_float_mode(mode)


@kernel
def _backward(
    lanes: Any,
    inputs: Any,
    outputs: Any,
    steps: Array,
    first: int,
    places: Array,
    start: int,
    stop: int,
) -> None:
    zero, dims = zero_of(lanes), inputs[1].shape[1]
    coupling, coupling_grad = vectors((dims * dims,), zero), vectors((dims * dims,), zero)
    state, grad = vectors((4, dims), zero), vectors((4, dims), zero)
    tape, steps_grad = vectors((len(steps), dims, 5), zero), vectors((steps.size,), zero)
    mean, mean_grad = row_of(state, MEAN), grad[MEAN]
    for sums in (coupling_grad, steps_grad):
        for i in range(len(sums)):
            sums[i] = zero
    mode, new = swap_float_mode(FLUSH_DENORMALS), start < stop
    for at in range(start, stop, width(zero)):
        if new:
            read_tile(coupling, inputs[0], places, at)
        new = not same_as_next(inputs[0], places, at, width(zero), stop)
        for row in range(4):
            read_tile(row_of(state, row), inputs[1 + row], places, at)
        _sweep(pointer(coupling, 0), state, steps, first, tape)
        read_gradient(mean_grad, inputs[5], places, at)
        read_gradient(grad[EXTRINSIC], inputs[6], places, at)
        for dim in range(dims):
            grad[MATCHED, dim] = grad[PRIOR, dim] = zero
        for sweep in range(len(steps) - 1, -1, -1):
            keep, gain, damping = steps[sweep, 0], steps[sweep, 1], steps[sweep, 2]
            for turn in range(first + dims - 1, first - 1, -1):
                dim = turn - dims if turn >= dims else turn
                saved, given = tape[sweep, dim], mean_grad[dim]
                posterior = given * saved[4] * (0.5 - 0.5 * damping)
                extrinsic = grad[EXTRINSIC, dim] + posterior
                field = extrinsic * (2 * gain)
                steps_grad[3 * sweep] += extrinsic * saved[1]
                steps_grad[3 * sweep + 1] += 2.0 * extrinsic * saved[2]
                steps_grad[3 * sweep + 2] += given * (saved[0] - saved[3])
                grad[PRIOR, dim] += posterior
                grad[MATCHED, dim] += field
                grad[EXTRINSIC, dim], mean_grad[dim] = extrinsic * keep, given * damping
                mean[dim], field = saved[0], -field
                row, row_grad = pointer(coupling, dim * dims), pointer(coupling_grad, dim * dims)
                for j in range(dims):
                    mean_grad[j] = fma(field, row[j], mean_grad[j])
                    row_grad[j] = fma(field, mean[j], row_grad[j])
        for index in range(4):
            write_tile(grad[index], outputs[1 + index], places, at)
        if new:
            drain_tile(coupling_grad, outputs[0], places, at)
            drain_tile(steps_grad, outputs[5], places, at)
    swap_float_mode(mode)


def _run(
    entry: Any, inputs: list[Tensor], outputs: list[Tensor], steps: Tensor, first: int
) -> None:
    frames, dims, times = inputs[1].shape
    places, step = all_places(frames, times, _LANES, entry is _forward)
    arrays = tuple(map(as_rows, inputs)), tuple(map(as_rows, outputs))
    coefficients = steps.detach().contiguous().numpy()
    run = partial(
        entry, prototype(coefficients.dtype, _LANES), *arrays, coefficients, first, places
    )
    in_threads(run, places.shape[1], step, places.shape[1] * len(steps) * dims * (dims + 30))


def forward(*args: Any) -> tuple[Tensor, Tensor]:
    *inputs, steps, first = args
    mean, extrinsic = (inputs[1].new_empty(inputs[1].shape) for _ in range(2))
    _run(_forward, inputs, [mean, extrinsic], steps, first)
    return mean, extrinsic


def backward(*args: Any) -> tuple[Tensor, ...]:
    *inputs, steps, first = args
    outputs = [x.new_empty(x.shape) for x in inputs[:5]]
    outputs[0].zero_()
    outputs.append(torch.zeros(len(inputs[0]), *steps.shape, 1, dtype=steps.dtype))
    _run(_backward, inputs, outputs, steps, first)
    return *outputs[:5], outputs[5].sum((0, 3))
