"""Between the LLRs of a transmission and one code block's buffer: TS 38.212, 5.4.2, undone."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ..simd.lanes import WIDTH, Lanes, select, within
from ..simd.lines import Lines, pieces
from ..simd.memory import Pointer, scratch
from ..simd.trace import Cell, Int, choose, least, loop, repeat
from .op import Matching


class Transmission(NamedTuple):
    """A kernel's argument. Each has a row for each layer of each frame."""

    llr: Lines
    inverted: Lines  # by the scrambling
    extrinsic: Lines  # of length zero if it is not wanted


class _Share(NamedTuple):
    """What one layer carries of a code block."""

    layer: Int
    llr: Pointer
    inverted: Pointer
    extrinsic: Pointer
    symbols: Int

    def signed(self, values: Lanes, first: Int) -> Lanes:
        return select(self.inverted.load_flags(first, values.kind.width), -values, values)


class Matcher:
    """A `row` is one code block of one frame. LLRs count as at most `certain`."""

    def __init__(self, sent: Transmission, matching: Matching, certain: Any) -> None:
        self.sent = sent
        self.matching = matching
        self.certain = certain
        longest = (matching.symbols // matching.blocks + 1) * matching.label_bits
        self.descrambled = scratch(longest // WIDTH + 1, sent.llr.data.kind).scalars

    def _shares(self, row: Int) -> Iterator[_Share]:
        matching = self.matching
        block = row % matching.blocks
        shorter = matching.symbols // matching.blocks
        first_longer = matching.blocks - matching.symbols % matching.blocks
        first = block * shorter + choose(block > first_longer, block - first_longer, 0)
        symbols = shorter + choose(block < first_longer, 0, 1)
        for layer in loop(0, matching.layers):
            line = row // matching.blocks * matching.layers + layer
            llr, inverted, extrinsic = (
                x.row(line) + first * matching.label_bits for x in self.sent
            )
            yield _Share(layer, llr, inverted, extrinsic, symbols)

    def _places(self, share: _Share) -> Iterator[tuple[Int, Int]]:
        """Of each bit: in the share, and in the buffer."""
        matching = self.matching
        layers = matching.layers
        done = Cell(0)
        for bit in loop(0, matching.label_bits):
            earlier = bit % matching.bits_per_symbol * share.symbols * layers + share.layer
            done.value = 0
            for _ in repeat(lambda: done.value < share.symbols):
                first = done.value
                start = (matching.start + earlier + first * layers) % matching.circle
                before_the_end = (matching.circle - start + layers - 1) // layers
                count = least(share.symbols - first, before_the_end)
                for step in loop(0, count):
                    yield (first + step) * matching.label_bits + bit, start + step * layers
                done.value = first + count

    def add_to(self, buffer: Pointer, row: Int) -> None:
        descrambled = self.descrambled
        for share in self._shares(row):
            for first, count in pieces(share.symbols * self.matching.label_bits):
                llr = within(share.llr.load(first, count), self.certain)
                descrambled.store(first, share.signed(llr, first))
            for place, position in self._places(share):
                buffer.store(position, buffer.load(position, 1) + descrambled.load(place, 1))

    def answer(self, posterior: Pointer, row: Int) -> None:
        """Write the extrinsic LLRs, from a buffer's `posterior`."""
        descrambled = self.descrambled
        for share in self._shares(row):
            for place, position in self._places(share):
                descrambled[place] = posterior[position]
            for first, count in pieces(share.symbols * self.matching.label_bits):
                own = within(share.llr.load(first, count), self.certain)
                share.extrinsic.store(
                    first, share.signed(descrambled.load(first, count), first) - own
                )
