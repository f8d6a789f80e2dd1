"""The arithmetics of the trellis kernels."""

from dataclasses import dataclass

from ..limits import IMPOSSIBLE, LARGEST_INPUT
from ..simd.functions import exp, inverse_magnitude, log_ratio
from ..simd.lanes import Kind, Lanes, fma, maximum, minimum, select


@dataclass(frozen=True)
class MaxSum:
    """Maxima of sums: max-log."""

    one = 0.0
    zero = IMPOSSIBLE
    level = 0.0  # near which the likeliest state's metric is kept

    def kind(self, given: Kind) -> Kind:
        """Of the weights, for inputs of this kind."""
        return given

    def times(self, a: Lanes, b: Lanes) -> Lanes:
        return a + b

    def plus(self, a: Lanes, b: Lanes) -> Lanes:
        return maximum(a, b)

    def plus_product(self, a: Lanes, b: Lanes, c: Lanes) -> Lanes:
        return self.plus(a, b + c)

    def weights(self, llr: Lanes) -> tuple[Lanes, Lanes]:
        """Of a bit's values 0 and 1. The likelier one weighs `one`."""
        llr = minimum(maximum(self.kind(llr.kind)(llr), -LARGEST_INPUT), LARGEST_INPUT)
        of_zero = minimum(llr, 0)
        return of_zero, of_zero - llr

    def normaliser(self, peak: Lanes) -> Lanes:
        """A factor that brings `peak` near `level`."""
        return -peak

    def llr(self, a: Lanes, b: Lanes, kind: Kind) -> Lanes:
        return kind(a - b)

    def influence(self, term: Lanes, largest: Lanes) -> Lanes:
        """Proportional to the derivative of the log of a sum by the log of its term."""
        return select(term < largest, term.kind(0), 1)

    def from_influence(self, total: Lanes, largest: Lanes) -> Lanes:
        """A sum from the total influence of its terms."""
        return largest


@dataclass(frozen=True)
class LogSum(MaxSum):
    """Log-sum-exp of sums: exact for any input."""

    def kind(self, given: Kind) -> Kind:
        return given.doubled

    def plus(self, a: Lanes, b: Lanes) -> Lanes:
        return maximum(a, b) + log_ratio(1 + exp(-abs(a - b)), 1)

    def influence(self, term: Lanes, largest: Lanes) -> Lanes:
        return exp(term - largest)

    def from_influence(self, total: Lanes, largest: Lanes) -> Lanes:
        return largest + log_ratio(total, 1)


@dataclass(frozen=True)
class Probability(LogSum):
    """Sums of products: exact and fast, but can underflow."""

    one = 1.0
    zero = 0.0
    level = 1.0

    def times(self, a: Lanes, b: Lanes) -> Lanes:
        return a * b

    def plus(self, a: Lanes, b: Lanes) -> Lanes:
        return a + b

    def plus_product(self, a: Lanes, b: Lanes, c: Lanes) -> Lanes:
        return fma(b, c, a)

    def weights(self, llr: Lanes) -> tuple[Lanes, Lanes]:
        small = exp(-abs(llr), self.kind(llr.kind))
        is_negative = llr < 0
        return select(is_negative, small, 1), select(is_negative, 1, small)

    def normaliser(self, peak: Lanes) -> Lanes:
        return inverse_magnitude(peak)

    def llr(self, a: Lanes, b: Lanes, kind: Kind) -> Lanes:
        return log_ratio(a, b, kind)

    def influence(self, term: Lanes, largest: Lanes) -> Lanes:
        return term

    def from_influence(self, total: Lanes, largest: Lanes) -> Lanes:
        return total


@dataclass(frozen=True)
class NarrowProbability(Probability):
    """The same in float32. Metrics are kept as large as their products allow, to gain range."""

    level = 2.0**56
    most_states = 1024  # more could overflow a step's total

    def kind(self, given: Kind) -> Kind:
        return given

    def normaliser(self, peak: Lanes) -> Lanes:
        return inverse_magnitude(peak) * self.level


Semiring = MaxSum
