"""From a belief to the channel and its error's variance on the data's places."""

from ..simd.jit import Kernel
from ..simd.lanes import WIDTH, Lanes, maximum
from ..simd.matrices import (
    NUMBER,
    REAL,
    assign,
    assign_stored,
    copy,
    in_all_lanes,
    packed,
    picked,
    product,
    room,
    scaled,
    stored,
)
from ..simd.memory import allocated
from ..simd.trace import Index, Int, loop, when
from .bands import scatter_data
from .records import Band, Believed, OnData, Systems, Tables
from .solver import powers_of


class _Writer:
    def __init__(self, band: Band, axes: Systems, belief: Believed, found: OnData) -> None:
        kind = belief.mean.kind
        self.band = band
        self.axes = axes
        self.belief = belief
        self.found = found
        self.channels = axes.antennas * band.users
        self.time_pairs = band.times * band.times
        self._basis = room(band.rank, band.times * band.width, kind)
        self._by_time = room(self.channels, band.times * band.width, kind)
        self._on_band = room(band.symbols, band.width, kind)
        self._in_frequency = room(band.products, band.width, kind)
        self._covariance = packed(band.rank, band.rank, kind).data
        self._weights = room(self.time_pairs, band.products, kind)
        self._by_pair = room(self.time_pairs, band.width, kind)
        self._variance = room(band.symbols, band.width, kind, parts=REAL)

    def load(self) -> None:
        band = self.band
        copy(self._basis, stored(band.basis_by_time, band.rank, band.times * band.width))
        copy(self._in_frequency, stored(band.in_frequency_rows, band.products, band.width))

    def write_channel(self, frame: Index, number: Index, unit: Lanes) -> None:
        band = self.band
        mean = stored(self.belief.mean, self.channels, band.rank, frame * band.bands + number)
        product(self._by_time, mean, self._basis)
        assign(self._by_time, lambda vector: scaled(vector, unit), self._by_time)
        time = stored(band.time, band.symbols, band.times).conj()
        for channel in loop(0, self.channels):
            product(self._on_band, time, self._by_time.folded(channel, band.times, band.width))
            response = self.found.response + 2 * (frame * self.channels + channel) * band.data_count
            scatter_data(response, band, number, self._on_band)

    def _weigh_pairs(self, place: Index) -> None:
        """For the sum of the users' covariances at this `place` of [B D]."""
        band = self.band
        floats = 2 * band.rank * band.rank
        blocks = self.belief.blocks + place * band.users * floats
        assign_stored(self._covariance, floats, lambda vector: vector, blocks)
        for user in loop(1, band.users):
            own = blocks + user * floats
            assign_stored(self._covariance, floats, Lanes.__add__, self._covariance, own)
        for pair in loop(0, self.time_pairs):
            for column in loop(0, band.products):
                entry = pair * band.products + column
                value = self._covariance.load(2 * band.covariance_places[entry], 2)
                self._weights.at(pair, column).store(0, value * band.covariance_counts[2 * entry])

    def write_variance(self, frame: Index, kind: Index, dropped: Lanes, scale: Lanes) -> None:
        """On the bands of this `kind`."""
        band = self.band
        self._weigh_pairs(frame * self.axes.kinds + kind)
        product(self._by_pair, self._weights, self._in_frequency)
        in_time = stored(band.in_time, self.time_pairs, band.symbols)
        product(self._on_band, in_time.transposed(), self._by_pair)
        for symbol in loop(0, band.symbols):
            for at in self._on_band.vectors():
                real = picked(self._on_band.at(symbol).load(at), list(range(0, WIDTH, 2)))
                variance = maximum(real.kind(0), real) + in_all_lanes(dropped, real)
                self._variance.at(symbol).store(at // 2, scaled(variance, scale))
        for number in loop(0, band.bands):
            with when(self.axes.kind_of_band[number].equals(kind)):
                data = self.found.variance + frame * band.data_count
                scatter_data(data, band, number, self._variance)


@Kernel
def write_estimates(
    tables: Tables, axes: Systems, belief: Believed, found: OnData, start: Int, stop: Int
) -> None:
    writer = _Writer(tables.band, axes, belief, found)
    allocated()
    writer.load()
    for frame in loop(start, stop):
        unit = NUMBER(belief.unit[frame])
        found.noise_var[frame] = unit * unit * belief.level[frame]
        dropped = powers_of(belief.centre, axes, frame).total * belief.dropped[frame]
        for number in loop(0, axes.bands):
            writer.write_channel(frame, number, unit)
        for kind in loop(0, axes.kinds):
            writer.write_variance(frame, kind, dropped, unit * unit)
