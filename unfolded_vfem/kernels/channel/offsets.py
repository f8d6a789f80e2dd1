"""Whether a frame's pilots clearly show a delay or a carrier offset."""

import math
from collections.abc import Callable

from ..simd.complex import Complex
from ..simd.lanes import Kind, Lanes, clamp, fma, maximum, select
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
    stored,
    summed,
    turned,
)
from ..simd.trace import Cell, Index, Mask, least, loop, when
from .bands import Projector
from .records import Prior, Systems, Tables
from .solver import Inverter, by_user, trace
from .thresholds import OfOffsets

_HALVINGS = 6  # of an angle, after which a short series has all digits
_RAMPS = 3  # none, the delay alone, and both


def _times(a: Complex, b: Complex) -> Complex:
    return Complex(a.real, -a.imag).inner(b)


def _phasor(angle: Lanes) -> Complex:
    """For up to a turn or so."""
    small = angle / 2**_HALVINGS
    value = Complex(NUMBER(0), NUMBER(0))
    for order in range(10, -1, -1):
        value = Complex(fma(-value.imag, small, 1 / math.factorial(order)), value.real * small)
    for _ in range(_HALVINGS):
        value = _times(value, value)
    return value


class _Ramp:
    """exp(-j slope n) for n = 0, 1, and so on. A common phase changes no score."""

    def __init__(self, slope: Lanes) -> None:
        self._step = _phasor(-slope)
        self._parts = Cell(NUMBER(1)), Cell(NUMBER(0))

    @property
    def value(self) -> Complex:
        return Complex._make(part.value for part in self._parts)

    def advance(self) -> None:
        for part, value in zip(self._parts, _times(self.value, self._step), strict=True):
            part.value = value

    def apply(self, target: Matrix, source: Matrix) -> None:
        assign(target, lambda vector: turned(vector, self.value), source)


def _peak(score: Callable[[Index], Lanes], best: Index, count: Index) -> Lanes:
    before, top, after = (score(best + step) for step in (-1, 0, 1))
    bend = 2 * top - before - after
    part = select(bend > 0, (after - before) / (2 * bend), 0)
    return clamp(part, -0.5, 0.5) + best - NUMBER(count - 1) / 2


class OffsetLook:
    """Each band's `matched` samples are shown to it, and then it judges each user."""

    def __init__(self, tables: Tables, axes: Systems, limits: OfOffsets, kind: Kind) -> None:
        band, pilots, candidates, _ = tables
        self.tables = tables
        self.axes = axes
        self.limits = limits
        self._matched = room(band.users * axes.draws, pilots.rows * band.width, kind)
        self._bins = room(band.width, candidates.bins, kind)
        self._by_delay = room(pilots.rows, candidates.bins, kind)
        self._spectra = room(candidates.carriers, candidates.bins, kind)
        self._squares = room(candidates.carriers, candidates.bins, kind)
        self._spectrum = room(candidates.carriers, candidates.bins, kind, parts=REAL)
        self._profiles = room(candidates.bins, candidates.delays, kind, parts=REAL)
        self._scores = room(candidates.carriers, candidates.delays, kind, parts=REAL)
        self._projector = Projector(band, axes.antennas, kind)
        self._time = room(2 * pilots.rows, band.times, kind)  # without the ramp, and with it
        self._frequency = room(2 * band.width, band.frequencies, kind)
        self._inverter = Inverter(band.rank, kind)
        self._precision, self._transposed, self._square = (
            room(band.rank, band.rank, kind) for _ in range(3)
        )
        self._kept, self._whitened, self._mean = (
            room(axes.antennas, band.rank, kind) for _ in range(3)
        )
        self._energies = room(1, _RAMPS, NUMBER.of_width(kind.width), parts=REAL)

    def load(self) -> None:
        band, pilots, candidates, _ = self.tables
        copy(self._bins, stored(candidates.delay_bins, band.width, candidates.bins))
        copy(self._time, stored(pilots.time, pilots.rows, band.times))
        copy(self._frequency, stored(band.frequency, band.width, band.frequencies))

    def matched(self, user: Index, draw: Index) -> Matrix:
        """Room for conj(pilots) samples in one band and antenna, as one row."""
        return self._matched.some_rows(user * self.axes.draws + draw)

    def _by_symbol(self, user: Index, draw: Index) -> Matrix:
        return self.matched(user, draw).folded(0, self.tables.pilots.rows, self.tables.band.width)

    def _score_candidates(self, user: Index) -> None:
        _, pilots, candidates, _ = self.tables
        filters = stored(candidates.time_filters, candidates.carriers, pilots.rows)
        clear(self._squares)
        for draw in loop(0, self.axes.draws):
            product(self._by_delay, self._by_symbol(user, draw), self._bins)
            product(self._spectra, filters, self._by_delay)
            assign(self._squares, lambda old, new: fma(new, new, old), self._squares, self._spectra)
        for carrier in loop(0, candidates.carriers):
            for column in loop(0, candidates.bins):
                real, imaginary = self._squares.entry(carrier, column)
                self._spectrum.set(carrier, column, real + imaginary)
        shape = candidates.bins, candidates.delays
        own = stored(candidates.profiles, *shape, user * candidates.profile_step, parts=REAL)
        copy(self._profiles, own)
        product(self._scores, self._spectrum, self._profiles)

    def _best_slopes(self) -> tuple[Lanes, Lanes]:
        """Per symbol and per subcarrier."""
        candidates = self.tables.candidates
        score = self._scores.number
        top = Cell(score(1, 1))
        best_carrier = Cell(1)
        best_delay = Cell(1)
        for carrier in loop(1, candidates.carriers - 1):
            for delay in loop(1, candidates.delays - 1):
                with when(score(carrier, delay) > top.value):
                    top.value = score(carrier, delay)
                    best_carrier.value = carrier
                    best_delay.value = delay
        row = best_carrier.value
        column = best_delay.value
        in_time = _peak(lambda at: score(at, column), row, candidates.carriers)
        in_frequency = _peak(lambda at: score(row, at), column, candidates.delays)
        return in_time * candidates.time_step, in_frequency * candidates.frequency_step

    def _undo(self, per_symbol: Lanes, per_subcarrier: Lanes) -> None:
        """In the second halves of the vectors."""
        band, pilots, *_ = self.tables
        ramp = _Ramp(per_subcarrier)
        for row in loop(0, band.width):
            ramp.apply(self._frequency.some_rows(band.width + row), self._frequency.some_rows(row))
            ramp.advance()
        ramp = _Ramp(per_symbol)
        symbol = Cell(0)
        for row in loop(0, pilots.rows):
            for _ in loop(symbol.value, pilots.numbers[row]):
                ramp.advance()
            symbol.value = pilots.numbers[row]
            ramp.apply(self._time.some_rows(pilots.rows + row), self._time.some_rows(row))

    def _factorise(self, user: Index, kind: Index, level: Lanes) -> Lanes:
        """Returns the coefficients that one draw leaves open."""
        axes = self.axes
        system = user * axes.rank // axes.size
        first = user * axes.rank % axes.size
        gram = stored(self.tables.pilots.grams, axes.size, axes.size, kind * axes.systems + system)
        root = self._inverter.root
        self._inverter.load(
            gram.some_rows(first, axes.rank).some_columns(first, axes.rank), 1 / level
        )
        self._inverter.add_block(0, self._precision)
        self._inverter.invert()
        copy_entries(self._transposed, root.transposed())
        product(self._square, root.transposed().conj(), root)
        return summed(Lanes.__mul__, self._square, self._precision)

    def _add_energies(self, user: Index, number: Index) -> Lanes:
        """Of the band of this `number`. Returns the surprise of the channel under both ramps."""
        band, pilots, *_ = self.tables
        for ramps in loop(0, _RAMPS):
            for antenna in loop(0, self.axes.antennas):
                matched = self._by_symbol(user, number * self.axes.antennas + antenna)
                self._projector.add(antenna, self._time.part(ramps // 2, pilots.rows), matched)
            self._projector.finish(self._kept, self._frequency.part(least(ramps, 1), band.width))
            product(self._whitened, self._kept, self._transposed)
            self._energies.set(0, ramps, self._energies.number(0, ramps) + energy(self._whitened))
        product(self._mean, self._whitened, self._inverter.root.conj())
        product(self._kept, self._mean, self._precision.conj())
        return summed(Lanes.__mul__, self._mean, self._kept)

    def is_clear(self, prior: Prior, frame: Index, user: Index, noise: Lanes) -> Mask:
        axes = self.axes
        limits = self.limits
        covariance, precision = (
            by_user(x, axes.users, axes.rank, frame).part(user, axes.rank)
            for x in (prior.covariance, prior.precision)
        )
        level = maximum(noise, trace(covariance) * limits.least_noise)
        self._score_candidates(user)
        self._undo(*self._best_slopes())
        copy(self._precision, precision)
        clear(self._energies)
        freedom = Cell(NUMBER(axes.draws * axes.rank))
        surprise = Cell(NUMBER(0))
        for kind in loop(0, axes.kinds):
            left_open = self._factorise(user, kind, level)
            for number in loop(0, axes.bands):
                with when(axes.kind_of_band[number].equals(kind)):
                    freedom.value -= left_open * axes.antennas
                    surprise.value += self._add_energies(user, number) / (level * level)
        of_none, of_delay, of_both = (
            self._energies.number(0, ramps) / (level * level) for ramps in range(_RAMPS)
        )
        spread = maximum(surprise.value - freedom.value * limits.usual_surprise, 0)
        needed = fma(spread, limits.gain_a_surprise, limits.clear_gain)
        has_delay = of_both - of_none > fma(freedom.value, limits.gain_a_coefficient, needed)
        return has_delay | (of_both - of_delay > needed + limits.carrier_gain)
