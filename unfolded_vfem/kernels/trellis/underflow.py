"""Finds the frames whose LLRs underflow may have moved, so that a wider arithmetic repeats them."""

import math

from ..limits import LARGEST_EXACT_LLR, LEAST_WEIGHT
from ..simd.functions import log_ratio
from ..simd.lanes import Kind, Lanes, fma, maximum, minimum, select
from ..simd.trace import Cell, Index, Mask, as_int
from .semirings import NarrowProbability, Probability, Semiring

FINE, UNDERFLOW, NOT_A_NUMBER = range(3)  # a frame's status

_LARGEST_STEP = 80.0  # of the sizes of a step's LLRs together, so that no branch's weight is lost
_TOLERANCE = 1e-4  # of an LLR


class Watch:
    """Of a bundle of frames. This one is for the logarithms, which only NaN can spoil."""

    def __init__(self, kind: Kind, metrics: Index) -> None:
        self.kind = kind
        self.squares = Cell(kind(0))
        self.is_doubtful = Cell(kind(0))

    def see_inputs(self, llrs: list[Lanes]) -> None:
        """Those of one step."""
        self.squares.value = _plus_squares(self.squares.value, llrs)

    def see_output(
        self, bit: int, sides: tuple[Lanes, Lanes], llr: Lanes, posterior: Lanes
    ) -> None:
        """A bit's `llr`, and the weights of its values that it came from."""

    def see_seam(self, metric: Lanes) -> None:
        """The log of a state's metric over the largest, which another window must agree with."""

    def has_hope(self) -> Mask:
        """Whether any lane's results may yet be kept."""
        return as_int(0) < 1

    def status(self) -> Lanes:
        squares = self.squares.value
        return select(squares.equals(squares), self.is_doubtful.value * UNDERFLOW, NOT_A_NUMBER)


class _WideWatch(Watch):
    def see_output(
        self, bit: int, sides: tuple[Lanes, Lanes], llr: Lanes, posterior: Lanes
    ) -> None:
        if bit == 0:
            self._doubt(~(maximum(*sides) > LEAST_WEIGHT))
        if self.kind.is_double:
            self._doubt(abs(llr) > LARGEST_EXACT_LLR)

    def _doubt(self, lanes: Mask) -> None:
        self.is_doubtful.value = select(lanes, 1, self.is_doubtful.value)


class _NarrowWatch(Watch):
    """Each of the frame's `metrics` can lose 2^-126 four times, twice in each recursion.

    The other recursion's metric, at most 4 `level`, multiplies that. So against the total weight Z
    of the lightest step, which normalising can quarter, all paths together lose a share of at most
    64 `metrics` `level` 2^-126 / Z. A bit's unlikelier value has a share of exp(-|posterior|) / 2.
    NaN is left for the wider arithmetic to report.
    """

    def __init__(self, kind: Kind, metrics: Index) -> None:
        self.kind = kind
        level = NarrowProbability.level
        self.surest = Cell(kind(0))
        self.lightest = Cell(kind(level**2))
        loss = math.log(128 / level / _TOLERANCE) - 126 * math.log(2)
        self.room = -loss - log_ratio(kind(as_int(metrics)), 1)

    def see_inputs(self, llrs: list[Lanes]) -> None:
        squares = _plus_squares(llrs[0] * llrs[0], llrs[1:])
        is_mild = squares < _LARGEST_STEP**2 / len(llrs)
        self.surest.value = select(is_mild, self.surest.value, math.inf)

    def see_output(
        self, bit: int, sides: tuple[Lanes, Lanes], llr: Lanes, posterior: Lanes
    ) -> None:
        if bit == 0:
            self.lightest.value = minimum(maximum(*sides), self.lightest.value)
        self.surest.value = maximum(abs(posterior), self.surest.value)

    def see_seam(self, metric: Lanes) -> None:
        self.surest.value = maximum(-metric, self.surest.value)

    def has_hope(self) -> Mask:
        return (self.surest.value < self.room).any()

    def status(self) -> Lanes:
        lightness = log_ratio(self.lightest.value, NarrowProbability.level**2)
        return select(self.surest.value - lightness < self.room, self.kind(FINE), UNDERFLOW)


def _plus_squares(total: Lanes, values: list[Lanes]) -> Lanes:
    for value in values:
        total = fma(value, value, total)
    return total


def watch_for(ring: Semiring, kind: Kind, metrics: Index) -> Watch:
    """For frames of inputs of this `kind`, with so many `metrics`: steps times states."""
    watches = {Probability: _WideWatch, NarrowProbability: _NarrowWatch}
    return watches.get(type(ring), Watch)(kind, metrics)  # type: ignore[arg-type]
