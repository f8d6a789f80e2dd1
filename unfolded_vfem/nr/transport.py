"""From a transport block to each layer's bits: 3GPP TS 38.212, 5.4.2, and TS 38.211, 6.3.1."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..coding.ldpc.code import LDPCCode
from ..coding.ldpc.nr import GRAPHS, lifting_size
from ..kernels.checks import check_bits
from ..support.messages import count_within
from .gold import gold_sequence
from .segmentation import Segmentation
from .sizes import MCS

_UNSENT_COLUMNS = 2


@lru_cache(maxsize=32)
def buffer_code(segmentation: Segmentation, length: int) -> LDPCCode:
    """A block's code, whose word is the circular buffer's first `length` bits, less the fillers."""
    with torch.inference_mode(False):  # or training could not use it later
        return LDPCCode.nr(segmentation.block_bits, length, base_graph=segmentation.base_graph)


class Selection(NamedTuple):
    """Where the bits of one transmission come from. Both arrays are [layers, n]."""

    blocks: np.ndarray
    positions: np.ndarray  # in the block's buffer
    reach: int  # the length of the buffer's start that holds them all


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
        whole = (GRAPHS[self.segmentation.base_graph].columns - _UNSENT_COLUMNS) * self.lifting
        if self.reference_bits is None:
            return whole
        return min(whole, 3 * self.reference_bits // (2 * self.segmentation.blocks))

    def block_lengths(self) -> list[int]:
        """The bits that each code block sends. The last ones may have one symbol more a layer."""
        count = self.segmentation.blocks
        shorter, longer_blocks = divmod(self.symbols, count)
        symbols = [shorter] * (count - longer_blocks) + [shorter + 1] * longer_blocks
        return [each * self.layers * self.bits_per_symbol for each in symbols]

    def selection(self, rv: int) -> Selection:
        return _selection(self, count_within("rv", rv, 0, 3))

    def scrambling(self, device: torch.device) -> Tensor:
        """Which bits are inverted, [layers, n]."""
        return torch.from_numpy(_scrambling(self)).to(device)

    def signs(self, like: Tensor) -> Tensor:
        """The same as factors on LLRs `like` these."""
        return torch.from_numpy(_signs(self)).to(like)

    def places(self, rv: int, length: int, device: torch.device) -> Tensor:
        """Of a transmission's bits, in buffers of this `length` laid end to end; [layers n]."""
        return torch.from_numpy(_places(self, rv, length)).to(device)

    def encode(self, bits: Tensor, rv: int = 0) -> Tensor:
        """Payloads [..., info_bits] to the bits of each layer, [..., layers, n]."""
        check_bits(bits)
        if bits.shape[-1] != self.info_bits:
            shapes = f"[..., {self.info_bits}], got {list(bits.shape)}"
            raise ValueError(f"bits must end in an axis of payload_bits, {shapes}")
        selection = self.selection(rv)
        code = buffer_code(self.segmentation, selection.reach)
        buffers = code.encode(self.segmentation.split(bits.bool())).flatten(-2)
        sent = buffers.index_select(-1, self.places(rv, selection.reach, bits.device))
        return (sent.unflatten(-1, (self.layers, -1)) ^ self.scrambling(bits.device)).to(bits.dtype)


def _by_layer(block: TransportBlock, values: np.ndarray) -> np.ndarray:
    """From the bits in the standard's order to the labels. Symbols go to the layers in turn."""
    symbols = values.reshape(block.symbols, block.layers, block.bits_per_symbol)
    labels = np.broadcast_to(symbols, (block.symbols, block.layers, block.label_bits))
    return labels.swapaxes(0, 1).flatten().reshape(block.layers, -1)


@lru_cache(maxsize=16)
def _scrambling(block: TransportBlock) -> np.ndarray:
    bits = block.symbols * block.layers * block.bits_per_symbol
    is_inverted = _by_layer(block, gold_sequence(block.scrambling_seed, bits))
    if block.bits_per_symbol == 1:
        is_inverted[:, 2::4] ^= True  # turns every other symbol by pi/2
    return is_inverted


@lru_cache(maxsize=16)
def _signs(block: TransportBlock) -> np.ndarray:
    return 1 - 2 * _scrambling(block).astype(np.float32)


@lru_cache(maxsize=16)
def _places(block: TransportBlock, rv: int, length: int) -> np.ndarray:
    selection = block.selection(rv)
    return (selection.blocks.astype(np.int64) * length + selection.positions).ravel()


def _buffer_order(block: TransportBlock, rv: int) -> np.ndarray:
    """One turn of the circular buffer from this version's start, counted without the fillers."""
    graph = GRAPHS[block.segmentation.base_graph]
    size = block.lifting
    whole = (graph.columns - _UNSENT_COLUMNS) * size
    start = graph.starts[rv] * block.buffer_bits // whole * size
    columns = np.arange(block.buffer_bits) + _UNSENT_COLUMNS * size
    is_sent = (columns < block.segmentation.block_bits) | (columns >= graph.message_columns * size)
    return np.roll(np.arange(is_sent.sum()), -is_sent[:start].sum())


@lru_cache(maxsize=16)
def _selection(block: TransportBlock, rv: int) -> Selection:
    order = _buffer_order(block, rv)
    lengths = block.block_lengths()
    interleaved = {
        length: np.resize(order, length).reshape(block.bits_per_symbol, -1).T.ravel()
        for length in set(lengths)
    }
    positions = np.concatenate([interleaved[length] for length in lengths], dtype=np.int32)
    blocks = np.repeat(np.arange(len(lengths), dtype=np.int16), lengths)
    return Selection(
        _by_layer(block, blocks), _by_layer(block, positions), int(positions.max()) + 1
    )
