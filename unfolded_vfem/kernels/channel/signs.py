"""Signs of a disturbance or of a further path, in what a fit leaves of one band."""

from ..simd.complex import Complex
from ..simd.functions import log_ratio
from ..simd.lanes import DOUBLE, Kind, Lanes, fma, maximum
from ..simd.matrices import (
    NUMBER,
    REAL,
    Matrix,
    assign,
    clear,
    copy,
    copy_entries,
    energy,
    product,
    room,
    scaled,
    stored,
    summed,
    times_j,
    turned,
)
from ..simd.trace import Cell, Index, Mask, choose, least, loop, when
from .records import Band, Floor, Tables
from .solver import trace
from .thresholds import OfDirections, OfLoudness

_PRB = 12


def own_error(floor: Floor, frame: Index, power: Lanes, limits: OfLoudness) -> Lanes:
    unresolved = fma(power, floor.dropped[frame], floor.rounding[frame])
    return maximum(unresolved, limits.finest) * limits.own_error


def allowance(band: Band, antennas: Index, limits: OfLoudness) -> Lanes:
    return 1 + NUMBER(limits.allowance) / NUMBER(band.pilot_count * antennas).sqrt()


class Loudness:
    """The most surprise of any place, symbol, subcarrier or resource block that it is shown."""

    def __init__(self, width: Index, antennas: Index, limits: OfLoudness) -> None:
        self.width = width
        self.antennas = antennas
        self.limits = limits
        self._sums = room(2, width, DOUBLE, parts=REAL)  # the energies, and the places
        self._noise = Cell(NUMBER(0))
        self._loudest = Cell(NUMBER(0))
        self._most = Cell(NUMBER(0))

    def begin(self, noise: Lanes) -> None:
        self._noise.value = noise * self.limits.far_above
        self._loudest.value = self._most.value = NUMBER(0)

    def _judge(self, total: Lanes, places: Lanes) -> None:
        count = maximum(places, 1) * self.antennas
        ratio = total / (count * self._noise.value)
        with when(ratio > 1):
            self._most.value = maximum(count * (ratio - 1 - log_ratio(ratio, 1)), self._most.value)

    def see(self, number: Index, energies: Matrix, counted: Matrix) -> None:
        """The band of this `number`."""
        sums = self._sums
        clear(sums)
        for row in loop(0, energies.rows):
            totals = Cell(NUMBER(0)), Cell(NUMBER(0))
            for column in loop(0, self.width):
                self._loudest.value = maximum(energies.number(row, column), self._loudest.value)
                for kind, (total, values) in enumerate(
                    zip(totals, (energies, counted), strict=True)
                ):
                    total.value += values.number(row, column)
                    sums.set(kind, column, sums.number(kind, column) + values.number(row, column))
            self._judge(*(total.value for total in totals))
        for first in loop(0 - number * self.width % _PRB, self.width, _PRB):
            totals = Cell(NUMBER(0)), Cell(NUMBER(0))
            for column in loop(choose(first < 0, 0, first), least(first + _PRB, self.width)):
                self._judge(sums.number(0, column), sums.number(1, column))
                for kind, total in enumerate(totals):
                    total.value += sums.number(kind, column)
            self._judge(*(total.value for total in totals))

    def stands_out(self, slip: Lanes) -> Mask:
        """A single place may have the energy `slip` more."""
        self._judge(self._loudest.value - slip, NUMBER(1))
        return self._most.value > self.limits.clear_surprise


class Directions:
    """How parallel the residuals are within the resource blocks of a band."""

    def __init__(self, rows: Index, antennas: Index, limits: OfDirections, kind: Kind) -> None:
        self.antennas = antennas
        self.limits = limits
        self._places = room(rows * _PRB, antennas, kind)
        self._scatter = room(antennas, antennas, kind)

    def _of_block(self, squares: Lanes, excess: Lanes) -> Lanes:
        size = NUMBER(self.antennas)
        power = trace(self._scatter)
        pairs = power * power - squares
        parallel = energy(self._scatter) - squares - pairs / size
        share = excess / (size + excess)
        harmless = maximum(pairs, 0) * share * share * (size - 1) / size
        deviation = squares * (2 * maximum(size - 1, 1) / (size + 1)).sqrt() / size
        return maximum((parallel - harmless) / (deviation + self.limits.tiny), 0)

    def score(self, rest: Matrix, energies: Matrix, error_share: Lanes, free: Lanes) -> Lanes:
        """`rest` has a row for each antenna. `error_share` is the own error over the noise."""
        excess = fma(error_share, self.antennas, self.limits.harmless_excess)
        total = Cell(NUMBER(0))
        for first in loop(0, energies.columns, _PRB):
            count = least(energies.columns - first, _PRB)
            squares = Cell(NUMBER(0))
            for row in loop(0, energies.rows):
                own = rest.some_columns(row * energies.columns + first, count)
                copy_entries(self._places.part(row, count), own.transposed())
                for column in loop(first, first + count):
                    squares.value += energies.number(row, column) * energies.number(row, column)
            places = self._places.some_rows(0, energies.rows * count)
            product(self._scatter, places.transposed().conj(), places)
            score = self._of_block(squares.value / maximum(free, self.limits.least_free), excess)
            total.value = fma(score, score, total.value)
        return total.value.sqrt()


class DelaySpectra:
    """Of each user's pilots, without any multiple of its fitted channel."""

    def __init__(self, tables: Tables, kind: Kind) -> None:
        band, pilots, *_ = tables
        self.tables = tables
        self.delays = 2 * band.width
        self._transform = room(band.width, self.delays, kind)
        self._rest = room(pilots.rows, band.width, kind)
        self._spectra = room(pilots.rows, self.delays, kind)
        self._squares = room(band.users, self.delays, kind)

    def begin(self) -> None:
        copy(
            self._transform,
            stored(self.tables.paths.transform, self.tables.band.width, self.delays),
        )
        clear(self._squares)

    def _free_row(self, target: Matrix, matched: Matrix, fitted: Matrix, weight: Lanes) -> None:
        real = summed(Lanes.__mul__, fitted, matched)
        imaginary = summed(lambda own, heard: times_j(own) * heard, fitted, matched)
        gain = Complex(real, imaginary).scaled(1 / maximum(energy(fitted), 1e-30))
        assign(
            target, lambda heard, own: scaled(heard - turned(own, gain), weight), matched, fitted
        )

    def add(self, number: Index, user: Index, matched: Matrix, fitted: Matrix) -> None:
        """One antenna's, in the band of this `number`. Both are [rows, F]."""
        band, pilots, _, paths = self.tables
        for row in loop(0, pilots.rows):
            weight = NUMBER(paths.is_full[(number * band.users + user) * pilots.rows + row])
            rest, heard, own = (x.some_rows(row) for x in (self._rest, matched, fitted))
            self._free_row(rest, heard, own, weight)
        product(self._spectra, self._rest, self._transform)
        squares = self._squares.some_rows(user)
        for row in loop(0, pilots.rows):
            spectrum = self._spectra.some_rows(row)
            assign(squares, lambda old, new: fma(new, new, old), squares, spectrum)

    def shows_path(self, user: Index) -> Mask:
        total = Cell(NUMBER(0))
        most = Cell(NUMBER(0))
        for delay in loop(0, self.delays):
            real, imaginary = self._squares.entry(user, delay)
            total.value += real + imaginary
            most.value = maximum(real + imaginary, most.value)
        return most.value > total.value / self.delays * self.tables.paths.limits[user]
