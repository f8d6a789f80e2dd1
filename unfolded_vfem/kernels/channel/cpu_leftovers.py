"""Whether what a fit leaves of a frame's data is a sign of a disturbance."""

from ..simd.jit import Kernel
from ..simd.lanes import WIDTH, Lanes, fma, maximum
from ..simd.matrices import NUMBER, REAL, clear, lane_sum, packed, pair_sums, room, times
from ..simd.memory import Pointer, allocated
from ..simd.trace import Cell, Index, Int, loop
from .bands import gather_data, on_band
from .records import Leftovers, Systems, Tables
from .signs import Loudness, allowance, own_error
from .solver import powers_of
from .thresholds import Thresholds


def _energy_and_doubt(
    fit: Leftovers, axes: Systems, length: Index, frame: Index, places: tuple[Index, int]
) -> tuple[Lanes, Lanes]:
    """As `separation.leftover`, on (the first, the count) of the data's `places`."""
    first, count = places

    def row(values: Pointer, number: Index, parts: int = 2) -> Lanes:
        return values.load(parts * (number * length + first), parts * count)

    kind = fit.received.kind.of_width(count)
    energy = Cell(kind(0))
    doubt = Cell(kind(0))
    for antenna in loop(frame * axes.antennas, (frame + 1) * axes.antennas):
        rest = Cell(row(fit.received, antenna))
        for user in loop(0, axes.users):
            channel = row(fit.response, antenna * axes.users + user)
            rest.value -= times(channel, row(fit.symbols.mean, frame * axes.users + user))
            variance = row(fit.symbols.variance, frame * axes.users + user, REAL)
            doubt.value = fma(pair_sums(channel * channel), variance, doubt.value)
        energy.value += pair_sums(rest.value * rest.value)
    return energy.value, doubt.value


@Kernel
def find_loud_data(
    tables: Tables,
    axes: Systems,
    fit: Leftovers,
    thresholds: Thresholds,
    found: Pointer,
    start: Int,
    stop: Int,
) -> None:
    band = tables.band
    limits = thresholds.loudness
    length = band.data_count
    unexplained = packed(1, length, fit.received.kind, parts=REAL).data
    energies = room(band.symbols, band.width, fit.received.kind, parts=REAL)
    loudness = Loudness(band.width, axes.antennas, limits)
    allocated()
    whole = length // WIDTH * WIDTH
    for frame in loop(start, stop):
        doubts = Cell(NUMBER(0))
        for first, last, count in (0, whole, WIDTH), (whole, length, 1):
            for at in loop(first, last, count):
                energy, doubt = _energy_and_doubt(fit, axes, length, frame, (at, count))
                unexplained.store(at, maximum(energy.kind(0), energy - doubt * limits.doubt))
                doubts.value += lane_sum(doubt)
        uncertainty = Cell(NUMBER(0))
        for at in loop(frame * length, (frame + 1) * length):
            uncertainty.value = maximum(uncertainty.value, fit.earlier_variance[at])
        error = own_error(fit.floor, frame, powers_of(fit.centre, axes, frame).total, limits)
        level = fma(allowance(band, axes.antennas, limits), fit.pilot_level[frame], error)
        loudness.begin(level * fit.unit[frame] * fit.unit[frame] + uncertainty.value)
        for number in loop(0, band.bands):
            clear(energies)
            gather_data(energies, band, number, unexplained)
            loudness.see(number, energies, on_band(band.is_used, band, number, parts=REAL))
        found.store_flags(frame, loudness.stands_out(doubts.value / length * limits.slip))
