"""cpu.py in loops, for complex symbols of more users and antennas than can be written out."""

from typing import Any

from torch import Tensor

from ..simd.jit import Kernel
from ..simd.lanes import DOUBLE, fma
from ..simd.memory import allocated, scratch
from ..simd.tiles import Grid, Span
from ..simd.trace import Cell, loop


@Kernel
def _equations(span: Span, outputs: Any, inputs: Any, sizes: Any) -> None:
    gram, matched, energy = outputs
    response, received, whitening, amplitudes = inputs
    chips, users, noise_rows = sizes
    columns = scratch(2 * chips * (users + 1), DOUBLE)  # the last is the received signal
    allocated()

    def product(i: Any, j: Any) -> tuple[Any, Any]:
        sums = [Cell(DOUBLE(0)) for _ in range(4)]
        for chip in loop(0, chips):
            a = columns + 2 * (i * chips + chip)
            b = columns + 2 * (j * chips + chip)
            for total, (p, q) in zip(sums, [(0, 0), (1, 1), (0, 1), (1, 0)], strict=True):
                total.value = fma(a[p], b[q], total.value)
        return sums[0].value + sums[1].value, sums[2].value - sums[3].value

    for tile in span.tiles():
        for chip in loop(0, chips):
            scale = DOUBLE(tile.read(whitening, chip % noise_rows))
            for part, value in enumerate(tile.group(received, chip)):
                columns[2 * (users * chips + chip) + part] = scale * value
            for user in loop(0, users):
                gain = scale * tile.read(amplitudes, user)
                for part, value in enumerate(tile.group(response, chip * users + user)):
                    columns[2 * (user * chips + chip) + part] = gain * value
        for i in loop(0, users):
            for j in loop(i, users):
                real, turn = product(i, j)
                for p, q, value in (0, 0, real), (1, 1, real), (0, 1, -turn), (1, 0, turn):
                    tile.write(gram, (2 * i + p) * 2 * users + 2 * j + q, value)
                    tile.write(gram, (2 * j + q) * 2 * users + 2 * i + p, value)
            for part, value in enumerate(product(i, users)):
                tile.write(matched, 2 * i + part, value)
        tile.write(energy, 0, product(users, users)[0])


def fill(outputs: list[Tensor], *inputs: Tensor) -> list[Tensor]:
    frames, chips, times, _ = inputs[1].shape
    users = inputs[3].shape[1]
    grid = Grid(frames, times)
    sizes = (chips, users, inputs[2].shape[1])
    grid.run(_equations, outputs, [*map(grid.input, inputs)], sizes, cost=2 * chips * users * users)
    return outputs
