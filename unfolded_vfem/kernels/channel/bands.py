"""Between a frame's samples, its bands and their coefficients."""

from collections.abc import Iterator
from typing import NamedTuple

from ..simd.lanes import WIDTH, Kind
from ..simd.matrices import COMPLEX, Matrix, copy, product, room, stored
from ..simd.memory import Pointer
from ..simd.trace import Cell, Index, Int, as_int, least, loop, when
from .records import Band, PilotRows

_RUN = WIDTH // 2


class Run(NamedTuple):
    """Places of a symbol whose samples follow each other. Only data have more than one."""

    column: Int
    source: Int
    length: int


def runs(band: Band, number: Index, symbol: Index) -> Iterator[Run]:
    """All places of a symbol in the band of this `number`."""
    sources = band.sources + (number * band.symbols + symbol) * band.width
    for first in loop(0, band.width, _RUN):
        is_whole = Cell(as_int(0) > 0)
        with when(first + _RUN <= band.width):
            is_data = sources[first + _RUN - 1] < band.data_count
            is_whole.value = sources.counts_up(first, _RUN) & is_data
        with when(is_whole.value):
            yield Run(first, sources[first], _RUN)
        with when(~is_whole.value):
            for column in loop(first, least(first + _RUN, band.width)):
                yield Run(column, sources[column], 1)


def gather_data(target: Matrix, band: Band, number: Index, data: Pointer) -> None:
    """From the data's values into a band, [S, F]. The other places are left as they are."""
    parts = target.parts
    for symbol in loop(0, band.symbols):
        for column, source, length in runs(band, number, symbol):
            with when(source < band.data_count):
                target.at(symbol, column).store(0, data.load(parts * source, parts * length))


def scatter_data(data: Pointer, band: Band, number: Index, values: Matrix) -> None:
    """The reverse."""
    parts = values.parts
    for symbol in loop(0, band.symbols):
        for column, source, length in runs(band, number, symbol):
            with when(source < band.data_count):
                data.store(parts * source, values.at(symbol, column).load(0, parts * length))


def on_band(values: Pointer, band: Band, number: Index, *, parts: int = COMPLEX) -> Matrix:
    """That of this `number` among [..., S, F]."""
    return stored(values, band.symbols, band.width, number, parts=parts)


def copy_pilot_rows(target: Matrix, pilots: PilotRows, source: Matrix) -> None:
    for row in loop(0, pilots.rows):
        copy(target.some_rows(row), source.some_rows(pilots.numbers[row]))


class Projector:
    """U' x for so many signals x on a band: first over time, and then over frequency."""

    def __init__(self, band: Band, count: Index, kind: Kind) -> None:
        self.band = band
        self.count = count
        self.frequency = room(band.width, band.frequencies, kind)
        self._by_time = room(count * band.times, band.width, kind)
        self._sums = room(count * band.times, band.frequencies, kind)

    def load(self) -> None:
        copy(self.frequency, stored(self.band.frequency, self.band.width, self.band.frequencies))

    def add(self, number: Index, time: Matrix, signal: Matrix) -> None:
        """`time` has the conjugated vectors on the signal's symbols."""
        product(self._by_time.part(number, self.band.times), time.transposed(), signal)

    def finish(self, target: Matrix, frequency: Matrix | None = None) -> None:
        """[count, R], with its own conjugated `frequency` vectors or with these."""
        band = self.band
        product(self._sums, self._by_time, frequency or self.frequency)
        for vector in loop(0, band.rank):
            pair = band.pair_entries[vector]
            of_time = pair // band.frequencies
            of_frequency = pair % band.frequencies
            for number in loop(0, self.count):
                entry = self._sums.entry(number * band.times + of_time, of_frequency)
                target.set(number, vector, *entry)
