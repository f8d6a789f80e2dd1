"""tensor.py by a shift register, which takes sixteen decisions at a time.

The register is mirrored, since a vector's first lane gives the lowest bit.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..constants import as_table
from ..simd.jit import Kernel
from ..simd.lines import pieces
from ..simd.memory import Pointer
from ..simd.trace import Cell, Int, Mask, choose, loop
from .tensor import Divisor


@cache
def steps_of(divisor: Divisor) -> Tensor:
    """[2, 256]: what a register's lowest byte turns into after 8 shifts, and after 16."""
    mirrored = int(f"{divisor.polynomial:0{divisor.length}b}"[::-1], 2)
    states = [np.arange(256, dtype=np.int64)]
    for _ in range(16):
        states.append(states[-1] >> 1 ^ (states[-1] & 1) * mirrored)
    return as_table(np.stack([states[8], states[16]]))


class Register:
    def __init__(self, steps: Pointer) -> None:
        self.steps = steps
        self.state = Cell(0)

    def take(self, llr: Pointer, length: Int) -> None:
        steps = self.steps
        for first, count in pieces(length):
            state = self.state.value ^ (llr.load(first, count) < 0).bits()
            if count == 1:
                self.state.value = state >> 1 ^ (state & 1) * steps[128]
            else:
                shifted_out = steps[256 + (state & 255)] ^ steps[state >> 8 & 255]
                self.state.value = state >> 16 ^ shifted_out

    def is_clear(self) -> Mask:
        return self.state.value.equals(0)


@Kernel
def _holds(
    llr: Pointer, shape: list[Int], strides: list[Int], steps: Pointer, found: Pointer
) -> None:
    words, count, length = shape
    for word in loop(0, words):
        register = Register(steps)
        for piece in loop(0, count):
            register.take(llr + word * strides[0] + piece * strides[1], length)
        found[word] = choose(register.is_clear(), 1, 0)


def holds(divisor: Divisor, llr: Tensor) -> Tensor:
    words = llr.reshape(-1, *llr.shape[-2:])
    words = words if words.stride(2) == 1 else words.contiguous()
    found = llr.new_empty(llr.shape[:-2], dtype=torch.bool)
    _holds(words, words.shape, words.stride(), steps_of(divisor), found)
    return found
