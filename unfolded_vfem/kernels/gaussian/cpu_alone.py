"""The detector of one user. Nothing interferes, so its cavity is the matched filter's output."""

from typing import Any, NamedTuple

from torch import Tensor

from ..mapping import cpu as mapping
from ..mapping.tensor import Square
from ..normal.op import VaryingChannel
from ..simd.complex import Complex
from ..simd.jit import Kernel
from ..simd.tiles import Grid, Operand, Span
from ..simd.trace import Cell, Index, loop


class _Channel(NamedTuple):
    response: Operand
    received: Operand
    whitening: Operand
    amplitude: Operand
    chips: Index
    whitening_step: Index  # from one chip's row to the next one's


@Kernel
def _detect(span: Span, outputs: Any, channel: _Channel, prior: Operand, name: str) -> None:
    kind = prior.data.kind
    parts = Square(name).parts
    for tile in span.tiles():
        real, imaginary, power = (Cell(kind(0)) for _ in range(3))
        for chip in loop(0, channel.chips):
            scale = tile.read(channel.whitening, chip * channel.whitening_step)
            gain, sample = (
                Complex(*tile.group(signal, chip)).scaled(scale)
                for signal in (channel.response, channel.received)
            )
            matched = gain.inner(sample)
            real.value += matched.real
            imaginary.value += matched.imag
            power.value += gain.real_inner(gain)
        amplitude = tile.read(channel.amplitude, 0)
        shift = [real.value * amplitude, imaginary.value * amplitude][:parts]
        precision = [power.value * amplitude * amplitude] * parts
        (llrs,) = mapping.demap(name, tile.group(prior, 0), [], shift, precision)
        tile.write(outputs[0], 0, *llrs)


def detect(channel: VaryingChannel, prior: Tensor, name: str) -> Tensor:
    """For complex samples."""
    _, received, whitening, _ = channel.tensors
    grid = Grid(len(prior), channel.times)
    response, samples, scales, amplitude = map(grid.input, channel.tensors)
    chips = received.shape[1]
    own = _Channel(response, samples, scales, amplitude, chips, int(whitening.shape[1] > 1))
    extrinsic = prior.new_empty(prior.shape)
    by_symbol = len(prior), 1, channel.times, -1
    llr = grid.input(prior.reshape(by_symbol))
    grid.run(_detect, [extrinsic.view(by_symbol)], own, llr, name, cost=8 * chips + 200)
    return extrinsic
