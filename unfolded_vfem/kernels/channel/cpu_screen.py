"""Whether the pilots of any frame ask for more than the plain model."""

import math

from ..simd.functions import exp, log_ratio
from ..simd.jit import Kernel
from ..simd.lanes import Lanes, fma, maximum, minimum, select
from ..simd.matrices import (
    NUMBER,
    REAL,
    Matrix,
    assign,
    clear,
    copy,
    correlation,
    pair_sums,
    powers,
    product,
    room,
    stored,
    times,
)
from ..simd.memory import Pointer, allocated
from ..simd.trace import Cell, Index, Int, Mask, loop, when
from .bands import copy_pilot_rows, on_band
from .offsets import OffsetLook
from .records import Screened, Solved, Systems, Tables
from .signs import DelaySpectra, Directions, Loudness, allowance, own_error
from .solver import misfit_of, powers_of
from .thresholds import Thresholds


class _Levels:
    """What one frame's numbers say without a look at its samples."""

    def __init__(
        self, axes: Systems, solved: Solved, fit: Screened, limits: Thresholds, frame: Index
    ) -> None:
        self.fit = fit
        self.limits = limits
        self.frame = frame
        self.noise = NUMBER(fit.level[frame])
        self.counted = NUMBER(fit.counted)
        self.misfit = misfit_of(axes, solved, frame, self.noise)
        self.powers = powers_of(fit.centre, axes, frame)
        self.dropped = self.powers.total * fit.floor.dropped[frame]
        self.error = own_error(fit.floor, frame, self.powers.total, limits.loudness)
        unit = NUMBER(fit.unit[frame])
        self.given = NUMBER(fit.noise_var[frame]) / unit / unit * fit.has_noise  # or zero
        self.weakest = Cell(self.powers.least)
        with when(fit.shares_pilots < 1):
            self.weakest.value = NUMBER(math.inf)
            for user in loop(frame * axes.users, (frame + 1) * axes.users):
                self.weakest.value = minimum(self.weakest.value, fit.first_powers[user])

    def needs_finer(self) -> Mask:
        limits = self.limits.near_far
        noise = select(self.given > 0, self.given, self.noise / limits.floor_in_noise)
        return self.dropped > maximum(noise, self.weakest.value * limits.harmful_share)

    def is_on_the_floor(self) -> Mask:
        limits = self.limits.narrowing
        shown = self.misfit.of_mean / maximum(self.counted - self.misfit.fitted, 1)
        is_floored = ~(self.noise > self.fit.least_level[self.frame])
        is_coarse = NUMBER(self.fit.floor.dropped[self.frame]) > limits.fine
        is_below = maximum(shown, self.given) < self.dropped * limits.below_the_floor
        return is_floored & is_coarse & is_below

    def may_lack_a_path(self) -> Mask:
        limits = self.limits.paths
        unresolved = self.dropped + self.fit.floor.rounding[self.frame]
        harmful = maximum(
            unresolved * limits.over_unresolved, self.powers.least * limits.harmful_share
        )
        level = self.misfit.unexplained / self.counted
        return level > maximum(harmful, self.given * limits.over_stated)

    def exceeds_stated(self, margin: Lanes) -> Mask:
        stated = NUMBER(self.fit.stated_level[self.frame])
        return (stated > 0) & (self.noise > fma(stated, margin, self.error))


class _Screen:
    """Values on a band's pilot symbols are kept as one row."""

    def __init__(
        self, tables: Tables, axes: Systems, solved: Solved, fit: Screened, limits: Thresholds
    ) -> None:
        band, pilots, *_ = tables
        kind = fit.samples.kind
        places = pilots.rows * band.width
        self.tables = tables
        self.axes = axes
        self.solved = solved
        self.fit = fit
        self.limits = limits
        self.offsets = OffsetLook(tables, axes, limits.offsets, kind)
        self.loudness = Loudness(band.width, axes.antennas, limits.loudness)
        self.directions = Directions(pilots.rows, axes.antennas, limits.directions, kind)
        self.spectra = DelaySpectra(tables, kind)
        self._basis = room(band.rank, places, kind)
        self._channels = room(axes.antennas * band.users, places, kind)
        self._sent = room(band.users, places, kind)
        self._sent_power = room(1, places, kind)
        self._rest = room(axes.antennas, places, kind)
        self._fitted = room(1, places, kind)
        self._energies = room(band.bands, places, kind, parts=REAL)

    def load(self) -> None:
        self.offsets.load()
        copy(self._basis, stored(self.tables.pilots.basis, self._basis.rows, self._basis.columns))

    def _by_symbol(self, values: Matrix, row: Index) -> Matrix:
        return values.folded(row, self.tables.pilots.rows, self.tables.band.width)

    def _subtract(self, frame: Index, number: Index) -> None:
        """The fitted signals from the samples, in the band of this `number`."""
        band, pilots, *_ = self.tables
        place = frame * band.bands + number
        mean = stored(self.solved.posterior.mean, self._channels.rows, band.rank, place)
        product(self._channels, mean, self._basis)
        power = self._sent_power
        clear(power)
        for user in loop(0, band.users):
            sent = on_band(band.pilots, band, number * band.users + user)
            copy_pilot_rows(self._by_symbol(self._sent, user), pilots, sent)
            assign(power, lambda old, new: old + powers(new), power, self._sent.some_rows(user))
        for antenna in loop(0, self.axes.antennas):
            samples = on_band(self.fit.samples, band, place * self.axes.antennas + antenna)
            copy_pilot_rows(self._by_symbol(self._rest, antenna), pilots, samples)
            rest = self._rest.some_rows(antenna)
            assign(rest, lambda value, size: select(size > 0, value, 0), rest, power)
            for user in loop(0, band.users):
                channel = self._channels.some_rows(antenna * band.users + user)
                factors = channel, self._sent.some_rows(user)
                assign(rest, lambda value, *pair: value - times(*pair), rest, *factors)

    def _match(self, number: Index, seeks_paths: Mask) -> None:
        """Each user's own signal is added back."""
        users = self.tables.band.users
        for antenna in loop(0, self.axes.antennas):
            for user in loop(0, users):
                sent = self._sent.some_rows(user)
                channel = self._channels.some_rows(antenna * users + user)
                assign(self._fitted, lambda p, h: powers(p) * h, sent, channel)
                matched = self.offsets.matched(user, number * self.axes.antennas + antenna)
                terms = self._fitted, sent, self._rest.some_rows(antenna)
                assign(matched, lambda own, *pair: own + correlation(*pair), *terms)
                with when(seeks_paths):
                    rows = (self._by_symbol(values, 0) for values in (matched, self._fitted))
                    self.spectra.add(number, user, *rows)

    def _add_energies(self, number: Index, error: Lanes, logarithms: Cell) -> None:
        """Over the antennas. Their `logarithms` are added up."""
        for at in self._rest.vectors():
            total = Cell(self._rest.data.kind(0))
            for antenna in loop(0, self.axes.antennas):
                rest = self._rest.at(antenna).load(at)
                total.value = fma(rest, rest, total.value)
            self._energies.at(number).store(at // 2, pair_sums(total.value))
        least = error * 0.01 * self.axes.antennas
        for place in loop(0, self._energies.columns):
            with when(self._sent_power.number(0, place) > 0):
                logarithms.value += log_ratio(self._energies.number(number, place) + least, 1)

    def _is_loud(self, noise: Lanes) -> Mask:
        band, pilots, *_ = self.tables
        self.loudness.begin(noise)
        for number in loop(0, band.bands):
            counted = stored(pilots.counted, pilots.rows, band.width, number, parts=REAL)
            self.loudness.see(number, self._by_symbol(self._energies, number), counted)
        return self.loudness.stands_out(NUMBER(0))

    def finds_more(self, frame: Index) -> Mask:
        band = self.tables.band
        levels = _Levels(self.axes, self.solved, self.fit, self.limits, frame)
        margin = allowance(band, self.axes.antennas, self.limits.loudness)
        found = Cell(
            levels.needs_finer() | levels.is_on_the_floor() | levels.exceeds_stated(margin)
        )
        seeks_paths = levels.may_lack_a_path()
        with when(seeks_paths):
            self.spectra.begin()
        logarithms = Cell(NUMBER(0))
        shares = levels.error / levels.noise, 1 - levels.misfit.fitted / levels.counted
        for number in loop(0, band.bands):
            self._subtract(frame, number)
            self._match(number, seeks_paths)
            self._add_energies(number, levels.error, logarithms)
            energies = self._by_symbol(self._energies, number)
            score = self.directions.score(self._rest, energies, *shares)
            found.value |= score > self.limits.directions.clear_score
        typical = exp(logarithms.value / band.pilot_count - self.fit.digamma)
        found.value |= self._is_loud(fma(typical, margin, levels.error))
        for user in loop(0, band.users):
            found.value |= self.offsets.is_clear(self.fit.first_prior, frame, user, levels.noise)
            with when(seeks_paths):
                found.value |= self.spectra.shows_path(user)
        return found.value


@Kernel
def screen(
    tables: Tables,
    axes: Systems,
    solved: Solved,
    fit: Screened,
    limits: Thresholds,
    found: Pointer,
    start: Int,
    stop: Int,
) -> None:
    """It sets the one flag of `found`, and stops, at the first frame that does."""
    own = _Screen(tables, axes, solved, fit, limits)
    allocated()
    own.load()
    for frame in loop(start, stop, as_long_as=lambda: found[0] < 1):
        with when(own.finds_more(frame)):
            found[0] = 1
