"""From a transport block to each layer's bits: 3GPP TS 38.212, 5.4.2, and TS 38.211, 6.3.1."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..coding.ldpc.code import LDPCCode
from ..coding.ldpc.nr import GRAPHS, lifting_size, nr_block
from ..kernels.checks import check_bits
from ..kernels.constants import as_table, placed
from ..support.messages import count_within
from .gold import gold_sequence
from .segmentation import Segmentation
from .sizes import MCS

UNSENT_COLUMNS = 2


@lru_cache(maxsize=128)
def buffer_code(segmentation: Segmentation, length: int) -> LDPCCode:
    """A block's code, whose word is the circular buffer's first `length` bits, less the fillers."""
    block = nr_block(segmentation.block_bits, length, 1, 0, segmentation.base_graph)
    return LDPCCode.to_decode(block, segmentation.block_bits)


class Circle(NamedTuple):
    """A circular buffer, counted without its fillers."""

    size: int
    start: int  # of a redundancy version


@dataclass(frozen=True)
class TransportBlock:
    """Its code: CRCs, LDPC blocks, rate matching, scrambling and the mapping to layers.

    The points of pi/2-BPSK are those of QPSK with the labels (b, b) and (1 - b, b) in turn. So the
    code sends each such bit twice, and whatever modulates or detects sees QPSK.
    """

    segmentation: Segmentation
    bits_per_symbol: int
    layers: int
    symbols: int  # of each layer
    scrambling_seed: int
    reference_bits: int | None = None  # TBS_LBRM, if the buffer is limited

    @property
    def info_bits(self) -> int:
        return self.segmentation.payload_bits

    @property
    def label_bits(self) -> int:
        return max(2, self.bits_per_symbol)

    @property
    def modulation(self) -> str:
        """The one whose labels `encode` gives."""
        return MCS(self.label_bits, None).modulation

    @property
    def coded_bits(self) -> int:
        """Of each layer."""
        return self.symbols * self.label_bits

    @property
    def lifting(self) -> int:
        return lifting_size(self.segmentation.block_bits, self.segmentation.base_graph)

    @property
    def buffer_bits(self) -> int:
        """The standard's N_cb, which counts the fillers."""
        whole = (GRAPHS[self.segmentation.base_graph].columns - UNSENT_COLUMNS) * self.lifting
        if self.reference_bits is None:
            return whole
        return min(whole, 3 * self.reference_bits // (2 * self.segmentation.blocks))

    def block_lengths(self) -> list[int]:
        """The bits that each code block sends. The last ones may have one symbol more a layer."""
        count = self.segmentation.blocks
        shorter, longer_blocks = divmod(self.symbols, count)
        symbols = [shorter] * (count - longer_blocks) + [shorter + 1] * longer_blocks
        return [each * self.layers * self.bits_per_symbol for each in symbols]

    @cached_property
    def unscrambled(self) -> "TransportBlock":
        """Equal for the blocks that differ in their scrambling alone."""
        return replace(self, scrambling_seed=0)

    @cached_property
    def _circles(self) -> list[Circle]:
        """Of each redundancy version."""
        graph = GRAPHS[self.segmentation.base_graph]
        size = self.lifting
        unsent = UNSENT_COLUMNS * size
        first_filler = self.segmentation.block_bits - unsent
        fillers = graph.message_columns * size - self.segmentation.block_bits
        whole = graph.columns * size - unsent
        length = self.buffer_bits

        def without_fillers(place: int) -> int:
            return place - min(max(place - first_filler, 0), fillers)

        starts = [start * length // whole * size for start in graph.starts]
        return [Circle(without_fillers(length), without_fillers(start)) for start in starts]

    def circle(self, rv: int) -> Circle:
        return self._circles[count_within("rv", rv, 0, 3)]

    @cached_property
    def _longest_block(self) -> int:
        return self.block_lengths()[-1]

    def reach(self, rv: int) -> int:
        """The length of the buffer's start that holds all bits of a transmission."""
        size, start = self.circle(rv)
        return min(size, start + self._longest_block)

    def scrambling(self, device: torch.device) -> Tensor:
        """Which bits are inverted, [layers, n]."""
        return placed(_scrambling(self), device)

    def places(self, rv: int, length: int, device: torch.device) -> Tensor:
        """Of a transmission's bits, in buffers of this `length` laid end to end; [layers n]."""
        return placed(_places(self.unscrambled, rv, length), device)

    def encode(self, bits: Tensor, rv: int = 0) -> Tensor:
        """Payloads [..., info_bits] to the bits of each layer, [..., layers, n]."""
        check_bits(bits)
        if bits.shape[-1] != self.info_bits:
            shapes = f"[..., {self.info_bits}], got {list(bits.shape)}"
            raise ValueError(f"bits must end in an axis of payload_bits, {shapes}")
        reach = self.reach(rv)
        code = buffer_code(self.segmentation, reach)
        buffers = code.encode(self.segmentation.split(bits.bool())).flatten(-2)
        sent = buffers.index_select(-1, self.places(rv, reach, bits.device))
        return (sent.unflatten(-1, (self.layers, -1)) ^ self.scrambling(bits.device)).to(bits.dtype)


def _by_layer(block: TransportBlock, values: np.ndarray) -> np.ndarray:
    """From the bits in the standard's order to the labels. Symbols go to the layers in turn."""
    symbols = values.reshape(block.symbols, block.layers, block.bits_per_symbol)
    labels = np.broadcast_to(symbols, (block.symbols, block.layers, block.label_bits))
    return labels.swapaxes(0, 1).flatten().reshape(block.layers, -1)


@lru_cache(maxsize=16)
def _scrambling(block: TransportBlock) -> Tensor:
    bits = block.symbols * block.layers * block.bits_per_symbol
    is_inverted = _by_layer(block, gold_sequence(block.scrambling_seed, bits))
    if block.bits_per_symbol == 1:
        is_inverted[:, 2::4] ^= True  # turns every other symbol by pi/2
    return as_table(is_inverted)


@lru_cache(maxsize=16)
def _places(block: TransportBlock, rv: int, length: int) -> Tensor:
    size, start = block.circle(rv)
    lengths = block.block_lengths()
    interleaved = {
        count: ((start + np.arange(count)) % size).reshape(block.bits_per_symbol, -1).T.ravel()
        for count in set(lengths)
    }
    by_block = [number * length + interleaved[count] for number, count in enumerate(lengths)]
    return as_table(_by_layer(block, np.concatenate(by_block)).ravel())
