"""What the kernel of a transport block takes and gives. It has no gradient."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..belief.tensor import Options
from ..crc.tensor import Divisor
from ..library import lazy

decode = lazy("transport.cpu:decode")


class Matching(NamedTuple):
    """How a transmission's bits lie in the circular buffers, which leave out the fillers."""

    blocks: int
    layers: int
    symbols: int  # of each layer
    label_bits: int  # of a symbol
    bits_per_symbol: int  # that differ; pi/2-BPSK sends its one twice
    circle: int  # the buffer's size
    start: int  # of the redundancy version
    length: int  # of the buffer's start, which is all that is kept


class Columns(NamedTuple):
    """A code block's nodes. The first are its information bits, which the fillers follow."""

    nodes: int
    info_bits: int
    fillers: int
    unsent: int  # the first so many are not in the buffer


class Limits(NamedTuple):
    """On the sizes of LLRs."""

    of_inputs: float
    of_outputs: float
    softened: float  # of the inputs, in a stuck word's second try


class Decoding(NamedTuple):
    """Of one code block, as kernels/belief takes it, and with its CRC."""

    columns: Columns
    edges: Tensor
    knobs: Tensor
    options: Options
    degrees: Sequence[int]  # that any such code's checks can have, so one kernel serves them all
    crc: Divisor
    limits: Limits


class Blocks(NamedTuple):
    """Where the decoding of each code block stands, [B, C, ...]."""

    info: Tensor  # posterior
    words: Tensor  # the decisions over the buffer, of a block that has passed. Or of length zero
    messages: Tensor  # of one that has not. Or of length zero
    passed: Tensor
    iterations: Tensor  # in this transmission


class Passed(NamedTuple):
    """What a pass gives."""

    soft: Tensor  # the buffers, [B, C, length]
    blocks: Blocks
    extrinsic: Tensor  # of the transmission's bits, [B, layers, n]
