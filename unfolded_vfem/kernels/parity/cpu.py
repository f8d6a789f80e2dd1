"""Runs a program on 64 frames at once, one in each bit of a word."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from llvmlite import ir
from torch import Tensor

from ..simd.jit import Kernel, in_threads
from ..simd.lanes import Kind
from ..simd.memory import Pointer, allocated, scratch
from ..simd.trace import Cell, Int, least, loop


@Kernel
def _run(tensors: Any, sizes: Any, start: Int, stop: Int) -> None:
    bits, starts, sources, outputs, result = tensors
    given, computed, length = sizes
    values = Pointer(scratch(given + computed, Kind(True, 1)).address, ir.IntType(64))
    allocated()
    for first in loop(start, stop, 64):
        frames = least(stop - first, 64)
        for i in loop(0, given):
            word = Cell(0)
            for frame in loop(0, frames):
                word.value ^= (bits[(first + frame) * given + i] & 1) << frame
            values[i] = word.value
        for i in loop(0, computed):
            word = Cell(0)
            for place in loop(starts[i], starts[i + 1]):
                word.value ^= values[sources[place]]
            values[given + i] = word.value
        for frame in loop(0, frames):
            for i in loop(0, length):
                result[(first + frame) * length + i] = values[outputs[i]] >> frame & 1


def run(bits: Tensor, starts: Tensor, sources: Tensor, outputs: Tensor, _: Sequence[int]) -> Tensor:
    result = bits.new_empty(len(bits), len(outputs), dtype=torch.bool)
    tensors = [x.contiguous() for x in (bits, starts, sources, outputs, result)]
    sizes = bits.shape[1], len(starts) - 1, len(outputs)
    in_threads(partial(_run, tensors, sizes), len(bits), 64, 10 * result.numel())
    return result
