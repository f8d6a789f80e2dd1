"""The fit to all samples of a frame, with the decoder's symbols."""

from ..simd.jit import Kernel
from ..simd.lanes import WIDTH, Lanes, maximum
from ..simd.matrices import (
    NUMBER,
    REAL,
    assign,
    clear,
    conjugate,
    copy,
    correlation,
    doubled,
    energy,
    packed,
    product,
    room,
    stored,
)
from ..simd.memory import allocated
from ..simd.trace import Cell, Index, Int, loop, when
from .bands import Projector, gather_data, on_band
from .records import Band, Evidence, Refit, Refitted, Solved, Systems, Tables
from .solver import PriorMaker, Solver, misfit_of


class _EvidenceMaker:
    def __init__(self, band: Band, antennas: Index, given: Refit, evidence: Evidence) -> None:
        self.kind = kind = given.samples.kind
        self.band = band
        self.antennas = antennas
        self.given = given
        self.evidence = evidence
        self.time_pairs = band.times * band.times
        sums = band.users * band.users * self.time_pairs
        self._projector = Projector(band, antennas * band.users, kind)
        self._mean = room(band.users * band.symbols, band.width, kind)
        self._variance = room(band.symbols, band.width, kind, parts=REAL)
        self._samples = room(band.symbols, band.width, kind)
        self._terms = room(band.symbols, band.width, kind)
        self._in_frequency = room(band.width, band.products, kind)
        self._of_pair = room(self.time_pairs, band.width, kind)
        self._by_time = room(sums, band.width, kind)  # [r, K K, r]
        self._sums = room(sums, band.products, kind)
        self._packed = packed(sums, band.products, kind)

    def load(self) -> None:
        band = self.band
        self._projector.load()
        copy(self._in_frequency, stored(band.in_frequency, band.width, band.products))

    def _gather_means(self, frame: Index, number: Index) -> None:
        band = self.band
        for user in loop(0, band.users):
            mean = self._mean.part(user, band.symbols)
            copy(mean, on_band(band.pilots, band, number * band.users + user))
            data = self.given.symbols.mean + 2 * (frame * band.users + user) * band.data_count
            gather_data(mean, band, number, data)

    def _add_variance(self, frame: Index, number: Index, user: Index) -> None:
        band = self.band
        clear(self._variance)
        data = self.given.symbols.variance + (frame * band.users + user) * band.data_count
        gather_data(self._variance, band, number, data)
        for symbol in loop(0, band.symbols):
            terms = self._terms.at(symbol)
            for at in self._terms.vectors():
                both = doubled(self._variance.at(symbol).load(at // 2, WIDTH // 2))
                terms.store(at, terms.load(at) + 0.5 * (both + conjugate(both)))

    def _write_gram(self, frame: Index, number: Index) -> None:
        band = self.band
        in_time = stored(band.in_time, self.time_pairs, band.symbols)
        pairs = band.users * band.users
        for first in loop(0, band.users):
            for second in loop(0, band.users):
                means = (self._mean.part(user, band.symbols) for user in (first, second))
                assign(self._terms, correlation, *means)
                with when(first.equals(second)):
                    self._add_variance(frame, number, first)
                product(self._of_pair, in_time, self._terms)
                for time in loop(0, band.times):
                    own = self._by_time.part(time * pairs + first * band.users + second, band.times)
                    copy(own, self._of_pair.part(time, band.times))
        for time in loop(0, band.times):
            used = band.used_products[time]
            rows = self._by_time.part(time, pairs * band.times)
            product(self._sums, rows, self._in_frequency.some_columns(0, used))
            for pair in loop(0, pairs):
                sums = self._sums.part(pair, band.times).some_columns(0, used)
                copy(self._packed.part(pair * band.times + time, band.times), sums)
        size = band.users * band.rank
        gram = stored(self.evidence.gram, size, size, frame * band.bands + number).data
        for entry in loop(0, size * size):
            value = self._packed.data.load(2 * band.gram_places[entry], 2)
            gram.store(2 * entry, value * band.gram_signs.load(2 * entry, 2))

    def _write_matched(self, place: Index) -> Lanes:
        """Of the band at this `place` of [B C]. Returns its samples' energy."""
        band = self.band
        total = Cell(NUMBER(0))
        for antenna in loop(0, self.antennas):
            copy(self._samples, on_band(self.given.samples, band, place * self.antennas + antenna))
            total.value += energy(self._samples)
            for user in loop(0, band.users):
                assign(self._terms, correlation, self._mean.part(user, band.symbols), self._samples)
                time = stored(band.time, band.symbols, band.times)
                self._projector.add(antenna * band.users + user, time, self._terms)
        rows = self.antennas * band.users
        self._projector.finish(stored(self.evidence.matched, rows, band.rank, place))
        return total.value

    def write(self, frame: Index) -> None:
        total = Cell(NUMBER(0))
        for number in loop(0, self.band.bands):
            self._gather_means(frame, number)
            self._write_gram(frame, number)
            total.value += self._write_matched(frame * self.band.bands + number)
        self.evidence.energy[frame] = total.value


def _write_prior(
    maker: PriorMaker, axes: Systems, given: Refit, solved: Solved, frame: Int
) -> None:
    with when(given.adapts > 0):
        sums = [given.scatter, given.spread, given.centre]
        maker.adapt(solved.prior, frame, sums, NUMBER(given.weight[frame]), axes.draws)
        maker.complete(solved.prior, frame)
    with when(given.adapts < 1):
        maker.copy(solved.prior, given.prior, frame)


@Kernel
def refit(
    tables: Tables,
    axes: Systems,
    given: Refit,
    solved: Solved,
    found: Refitted,
    start: Int,
    stop: Int,
) -> None:
    evidence = _EvidenceMaker(tables.band, axes.antennas, given, solved.evidence)
    maker = PriorMaker(axes.users, axes.rank, evidence.kind)
    solver = Solver(axes, solved)
    allocated()
    evidence.load()
    counted = NUMBER(axes.antennas * tables.band.used_count)
    for frame in loop(start, stop):
        unit = NUMBER(given.unit[frame])
        level = NUMBER(given.noise_var[frame]) / unit / unit
        _write_prior(maker, axes, given, solved, frame)
        evidence.write(frame)
        solver.solve(frame, level)
        misfit = misfit_of(axes, solved, frame, level)
        found.solved_level[frame] = found.level[frame] = level
        with when(given.rule.follows_data > 0):
            expected = (misfit.of_mean + misfit.fitted * level) / counted
            found.level[frame] = maximum(NUMBER(given.least_level[frame]), expected)
        usual = counted * given.pilot_level[frame]
        found.is_suspect.store_flags(frame, misfit.unexplained > usual * given.suspect_misfit)
