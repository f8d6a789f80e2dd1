"""The banded cavity, with frames in the vector lanes.

It factorises A = J + 1/w = U' inv(D) U from the first symbol on. Going back, Takahashi's recursion
turns each row of U into the same band of inv(A). The outputs are formed as in
../gaussian/solver.py.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..limits import variance_floor
from ..simd.functions import log_ratio
from ..simd.jit import Fixed, Kernel, in_threads
from ..simd.lanes import Kind, fma, maximum, select
from ..simd.lines import Bundle, lines_of
from ..simd.memory import Pointer, allocated, array, scratch
from ..simd.trace import Cell, Int, loop, steps, when

_LANES = 8
_SCRATCH_BYTES = 1 << 28
_UNROLLED_WIDTH = 16


class _Equaliser:
    """Unknown i is dimension i % D at time i // D. Row i has `width` entries, from column i on."""

    def __init__(self, sizes: Any, lanes: int, narrow: Kind) -> None:
        self.times, self.dims, self.width, self.floor = sizes
        self.kind = Kind(True, lanes)
        is_unrolled = isinstance(self.width, int)
        self.each = steps(unrolled=is_unrolled)
        self.count = self.times * self.dims
        padded = self.count + 2 * self.width  # with zeros on both sides
        self.all_rows = scratch(padded * self.width, self.kind)
        self.all_values = scratch(3 * padded, self.kind)
        self.rows = self.all_rows + self.width * self.width
        self.pivots, self.solution, self.means = (
            self.all_values + (n * padded + self.width) for n in range(3)
        )
        self.band = scratch(self.dims * self.width + self.dims, self.kind)
        # By dimension and then time, as in the tensors. The outputs replace the last two.
        self.matched = scratch(self.count, self.kind)
        self.mean, self.variance = (scratch(self.count, narrow) for _ in range(2))
        self.own, self.links = (
            array(self.width, self.kind, in_registers=is_unrolled) for _ in range(2)
        )

    def begin(self) -> None:
        for start in 0 - self.width, self.count:
            self.rows.fill(loop(start * self.width, (start + self.width) * self.width), 0)
            for values in self.pivots, self.solution, self.means:
                values.fill(loop(start, start + self.width), 0)
        for t in loop(0, self.times):
            for dim in loop(0, self.dims):
                i = t * self.dims + dim
                place = dim * self.times + t
                self.solution[i] = self.matched[place]
                self.means[i] = self.mean[place]

    def eliminate(self, i: Int, dim: Int, variance: Any) -> Any:
        """Row i of U, with its gain first. Returns the row's factor of the determinant."""
        each = self.each
        own = self.own
        width = self.width
        residual = Cell(self.solution[i])
        mean = self.means[i]
        given = self.band + dim * (width + 1)
        for j in each(0, width):
            own[j] = select(dim + j < width, given[j], 0)
            residual.value = fma(-own[j], self.means[i + j], residual.value)
        for j in each(1, width):
            self.solution[i + j] = fma(-own[j], mean, self.solution[i + j])
        for k in each(width - 1, 0, -1):
            earlier = self.rows + ((i - k) * width + k)
            weight = -earlier[0] * self.pivots[i - k]
            residual.value = fma(weight, self.solution[i - k], residual.value)
            for j in each(0, width - k):
                own[j] = fma(weight, earlier[j], own[j])
        own[0] = maximum(own[0], 0)
        factor = fma(own[0], variance, 1)
        self.pivots[i] = variance / factor
        self.solution[i] = residual.value
        for j in each(0, width):
            self.rows[i * width + j] = own[j]
        return factor

    def substitute(self, i: Int, variance: Any) -> tuple[Any, Any]:
        """Row i of inv(A), and the unknown's (shift, precision)."""
        each = self.each
        links = self.links
        width = self.width
        pivot = self.pivots[i]
        row = self.rows + i * width
        gain = row[0]
        solution = Cell(self.solution[i] * pivot)
        tails = Cell(self.kind(0))
        for j in each(1, width):
            links[j] = -row[j] * pivot
            solution.value = fma(links[j], self.solution[i + j], solution.value)
        for j in each(1, width):
            entry = Cell(self.kind(0))
            for k in each(width - 1, j, -1):
                entry.value = fma(links[k], row[j * width + k - j], entry.value)
            for k in each(j, 0, -1):
                entry.value = fma(links[k], row[k * width + j - k], entry.value)
            row[j] = entry.value
            tails.value = fma(links[j], entry.value, tails.value)
        row[0] = pivot + tails.value
        self.solution[i] = solution.value
        inverse = 1 / row[0]
        precision = maximum(gain * pivot - tails.value / variance, 0) * inverse
        return fma(solution.value, inverse, self.means[i] * precision), precision


@Kernel
def _cavity(
    inputs: Any, outputs: Any, sizes: Any, shape: Any, chosen: Pointer, start: Int, stop: Int
) -> None:
    lanes, varies = shape
    work = _Equaliser(sizes, lanes, Kind(inputs[2].data.kind.is_double, lanes))
    times = work.times
    dims = work.dims
    row_size = work.dims * work.width
    allocated()
    for at in loop(start, stop, lanes):
        bundle = Bundle(chosen + at, lanes)
        log_det = Cell(work.kind(0))
        for tile, lines in zip((work.matched, work.mean, work.variance), inputs[1:], strict=True):
            bundle.read(tile, lines, 0, work.count)
        work.begin()
        for t in loop(0, times):
            with when(t < (times if varies else 1)):
                bundle.read(work.band, inputs[0], t * row_size, row_size)
            for dim in loop(0, dims):
                variance = maximum(work.kind(work.variance[dim * times + t]), work.floor)
                log_det.value += log_ratio(work.eliminate(t * dims + dim, dim, variance), 1)
        work.solution.fill(loop(work.count, work.count + work.width), 0)
        for t in loop(times - 1, -1, -1):
            for dim in loop(dims - 1, -1, -1):
                place = dim * times + t
                variance = maximum(work.kind(work.variance[place]), work.floor)
                work.mean[place], work.variance[place] = work.substitute(t * dims + dim, variance)
        bundle.write(work.mean, outputs[0], 0, work.count)
        bundle.write(work.variance, outputs[1], 0, work.count)
        bundle.scatter(log_det.value, work.band, outputs[2].data, 1)


def cavity(*inputs: Tensor) -> tuple[Tensor, ...]:
    band, _, mean, _ = inputs
    frames, dims, times = mean.shape
    width = band.shape[-1]
    outputs = [mean.new_empty(shape) for shape in (mean.shape, mean.shape, (frames, 1, 1))]
    lanes = _LANES if 8 * _LANES * times * dims * (width + 6) <= _SCRATCH_BYTES else 1
    chosen = torch.arange(-(-frames // lanes) * lanes, device="cpu").clamp(max=frames - 1)
    size = Fixed(width) if width <= _UNROLLED_WIDTH else width
    sizes = (times, dims, size, variance_floor(torch.float64))
    shape = (Fixed(lanes), band.shape[1] > 1)
    run = partial(
        _cavity, [*map(lines_of, inputs)], [*map(lines_of, outputs)], sizes, shape, chosen
    )
    in_threads(run, len(chosen), lanes, mean.numel() * (width * width + 50))
    return tuple(outputs)
