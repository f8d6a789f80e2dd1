"""From a frame's samples to what its first solve needs."""

from ..simd.jit import Kernel
from ..simd.lanes import Lanes, maximum, select
from ..simd.matrices import (
    NUMBER,
    Matrix,
    assign,
    copy,
    correlation,
    dot,
    room,
    scaled,
    stored,
)
from ..simd.memory import allocated
from ..simd.trace import Cell, Index, Int, loop, when
from .bands import Projector, copy_pilot_rows, on_band, runs
from .records import Band, Heard, Opening, PilotRows, Systems, Tables
from .solver import PriorMaker


class _Opener:
    def __init__(
        self, band: Band, pilots: PilotRows, axes: Systems, heard: Heard, found: Opening
    ) -> None:
        kind = heard.data.kind
        self.band = band
        self.pilots = pilots
        self.axes = axes
        self.heard = heard
        self.found = found
        self.maker = PriorMaker(band.users, band.rank, kind)
        self.projector = Projector(band, axes.antennas * band.users, kind)
        self._sent = room(band.users * pilots.rows, band.width, kind)
        self._samples = room(pilots.rows, band.width, kind)
        self._matched = room(pilots.rows, band.width, kind)

    def _unit(self, frame: Index) -> Lanes:
        """It also writes the evidence's energy."""
        count = self.axes.antennas * self.band.pilot_count
        samples = self.heard.pilots + 2 * frame * count
        energy = dot(samples, samples, 2 * count)
        square = Cell(energy / count)
        with when(self.heard.has_noise > 0):
            square.value = maximum(square.value, NUMBER(self.heard.noise_var[frame]) / 100)
        self.found.unit[frame] = select(square.value > 0, square.value, 1).sqrt()
        unit = NUMBER(self.found.unit[frame])
        self.found.evidence.energy[frame] = energy / unit / unit
        return unit

    def _spread(self, target: Matrix, number: Index, row: Index, scale: Lanes) -> None:
        """The samples in this `row` of [B N], on the band of this `number`."""
        band = self.band
        data = self.heard.data + 2 * row * band.data_count
        pilots = self.heard.pilots + 2 * (row * band.pilot_count - band.data_count)
        for symbol in loop(0, band.symbols):
            for column, source, length in runs(band, number, symbol):
                value = Cell(data.kind.of_width(2 * length)(0))
                with when(source < band.data_count):
                    value.value = data.load(2 * source, 2 * length)
                with when((source >= band.data_count) & (source < band.used_count)):
                    value.value = pilots.load(2 * source, 2 * length)
                target.at(symbol, column).store(0, scaled(value.value, scale))

    def _match(self, samples: Matrix, antenna: Index) -> None:
        rows = self.pilots.rows
        copy_pilot_rows(self._samples, self.pilots, samples)
        for user in loop(0, self.band.users):
            sent = self._sent.part(user, rows)
            assign(self._matched, correlation, sent, self._samples)
            time = stored(self.pilots.time, rows, self.band.times)
            self.projector.add(antenna * self.band.users + user, time, self._matched)

    def _open_band(self, frame: Index, number: Index, scale: Lanes) -> None:
        band = self.band
        antennas = self.axes.antennas
        for user in loop(0, band.users):
            sent = on_band(band.pilots, band, number * band.users + user)
            copy_pilot_rows(self._sent.part(user, self.pilots.rows), self.pilots, sent)
        place = frame * band.bands + number
        for antenna in loop(0, antennas):
            samples = on_band(self.found.samples, band, place * antennas + antenna)
            self._spread(samples, number, frame * antennas + antenna, scale)
            self._match(samples, antenna)
        matched = stored(self.found.evidence.matched, antennas * band.users, band.rank, place)
        self.projector.finish(matched)

    def _power(self, frame: Index, user: Index) -> Lanes:
        band = self.band
        pilots = self.pilots
        antennas = self.axes.antennas
        total = Cell(NUMBER(0))
        for number in loop(0, band.bands):
            places = band.symbols * band.width
            samples = stored(self.found.samples, antennas, places, frame * band.bands + number)
            for pilot in loop(0, pilots.most):
                heard = Cell(NUMBER(0))
                for antenna in loop(0, antennas):
                    sample = samples.entry(antenna, pilots.places[number * pilots.most + pilot])
                    heard.value += sample.real_inner(sample)
                share = pilots.shares[(number * band.users + user) * pilots.most + pilot]
                total.value += heard.value * share
        return maximum(total.value / antennas, self.heard.least_power)

    def run(self, frame: Index) -> None:
        axes = self.axes
        scale = 1 / self._unit(frame)
        for number in loop(0, axes.bands):
            self._open_band(frame, number, scale)
        for user in loop(0, axes.users):
            place = frame * axes.users + user
            self.found.powers[place] = power = self._power(frame, user)
            self.maker.set_power(self.found.prior, self.heard.shape, place, power)
        self.maker.complete(self.found.prior, frame)
        rows = axes.kinds * axes.systems * axes.size
        grams = stored(self.found.evidence.gram, rows, axes.size, frame)
        copy(grams, stored(self.pilots.grams, rows, axes.size))


@Kernel
def open_frames(
    tables: Tables, axes: Systems, heard: Heard, found: Opening, start: Int, stop: Int
) -> None:
    opener = _Opener(tables.band, tables.pilots, axes, heard, found)
    allocated()
    opener.projector.load()
    for frame in loop(start, stop):
        opener.run(frame)
