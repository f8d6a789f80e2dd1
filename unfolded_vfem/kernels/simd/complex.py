"""Complex numbers on vectors, and columns of them."""

from collections.abc import Sequence
from typing import NamedTuple

from .functions import total
from .lanes import Lanes, fma


class Complex(NamedTuple):
    real: Lanes
    imag: Lanes

    def scaled(self, factor: Lanes) -> "Complex":
        return Complex(self.real * factor, self.imag * factor)

    def less_product(self, a: "Complex", b: "Complex") -> "Complex":
        return Complex(
            fma(a.imag, b.imag, fma(-a.real, b.real, self.real)),
            fma(-a.imag, b.real, fma(-a.real, b.imag, self.imag)),
        )

    def real_inner(self, other: "Complex") -> Lanes:
        """Re conj(self) other."""
        return fma(self.real, other.real, self.imag * other.imag)

    def inner(self, other: "Complex") -> "Complex":
        """conj(self) other."""
        return Complex(self.real_inner(other), fma(self.real, other.imag, -self.imag * other.real))


Column = list[Complex]  # over the antennas


def pairs(parts: Sequence[Lanes]) -> list[Complex]:
    return [Complex(*pair) for pair in zip(parts[::2], parts[1::2], strict=True)]


def inner(left: Column, right: Column) -> Complex:
    terms = [a.inner(b) for a, b in zip(left, right, strict=True)]
    return Complex(total([x.real for x in terms]), total([x.imag for x in terms]))


def less(column: Column, other: Column, factor: Complex) -> Column:
    return [x.less_product(y, factor) for x, y in zip(column, other, strict=True)]
