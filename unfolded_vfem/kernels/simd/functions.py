"""exp, log and tanh on vectors, accurate to a few units in the last place."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

from llvmlite import ir

from .lanes import Kind, Lanes, fma, maximum, select, shuffle
from .memory import Places
from .trace import I32, Emitter, Index, index_value

_LN2_HIGH = 0.693359375  # few digits, so that its multiples are exact
_LN2_LOW = -2.1219444005469058e-4
# 2^x from -1/2 to 1/2 with the least relative error, highest power first.
_POWER_OF_TWO = (0.00958285577, 0.0559064402, 0.240240987, 0.693124192, 1.0)


class _Bits:
    """The integer view of a kind of vector."""

    def __init__(self, kind: Kind) -> None:
        self.kind = kind
        self.type = ir.VectorType(ir.IntType(64 if kind.is_double else 32), kind.width)
        self.mantissa, self.bias = (52, 1023) if kind.is_double else (23, 127)

    def __call__(self, number: int) -> Any:
        return self.type([number] * self.type.count)

    def spread(self, number: Index) -> Any:
        """A run-time number in every lane."""
        code = Emitter.code
        scalar = code.trunc(index_value(number), self.type.element)
        first = code.insert_element(self.type(ir.Undefined), scalar, I32(0))
        return shuffle(first, first, [0] * self.type.count)

    def of(self, vector: Lanes) -> Any:
        return Emitter.code.bitcast(vector.value, self.type)

    def as_lanes(self, value: Any) -> Lanes:
        return Lanes(Emitter.code.bitcast(value, self.kind.type), self.kind)


def power_of_two(exponent: Lanes, kind: Kind) -> Lanes:
    """2 ** exponent, or zero below the normal range."""
    code = Emitter.code
    bits = _Bits(kind)
    whole = code.fptosi(maximum(exponent, -bits.bias).value, ir.VectorType(I32, kind.width))
    biased = code.add(code.sext(whole, bits.type), bits(bits.bias))
    return Lanes(code.bitcast(code.shl(biased, bits(bits.mantissa)), kind.type), kind)


def exponent_of(value: Lanes, kind: Kind) -> Lanes:
    """floor(log2(value)). Zero gives the lowest exponent."""
    code = Emitter.code
    bits = _Bits(value.kind)
    whole = code.sub(code.lshr(bits.of(value), bits(bits.mantissa)), bits(bits.bias))
    return Lanes(code.sitofp(code.trunc(whole, ir.VectorType(I32, kind.width)), kind.type), kind)


def inverse_magnitude(value: Lanes) -> Lanes:
    """2 ** -exponent_of(value), which brings a positive value into [1, 2)."""
    code = Emitter.code
    bits = _Bits(value.kind)
    exponent = code.and_(bits.of(value), bits(2 * bits.bias + 1 << bits.mantissa))
    flipped = code.sub(bits(2 * bits.bias << bits.mantissa), exponent)
    return value.like(code.bitcast(flipped, value.kind.type))


def _mantissa_of(value: Lanes) -> Lanes:
    code = Emitter.code
    bits = _Bits(value.kind)
    fraction = code.and_(bits.of(value), bits((1 << bits.mantissa) - 1))
    return value.like(
        code.bitcast(code.or_(fraction, bits(bits.bias << bits.mantissa)), value.kind.type)
    )


def times_sign(value: Lanes, other: Lanes) -> Lanes:
    """`value`, negated where the sign bit of `other` is set."""
    code = Emitter.code
    bits = _Bits(value.kind)
    sign = code.and_(bits.of(other), bits.of(value.kind(-0.0)))
    flipped = code.bitcast(code.xor(bits.of(value), sign), value.kind.type)
    return value.like(flipped, (value, lambda g: times_sign(g, other)))


def in_order(one: Lanes, other: Lanes) -> tuple[Lanes, Lanes]:
    """The larger and the smaller, without a gradient.

    The second is not made by `minimum`. LLVM turns a `select` that is stored over one of its own
    operands into a masked store, which takes many times as long on AMD's processors.
    """
    code = Emitter.code
    bits = _Bits(one.kind)
    larger = maximum(one, other)
    return larger, bits.as_lanes(code.xor(code.xor(bits.of(one), bits.of(other)), bits.of(larger)))


def blend(is_chosen: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """`select` by ones and zeros, without a gradient, and without `in_order`'s masked store."""
    code = Emitter.code
    bits = _Bits(then.kind)
    mask = code.neg(code.fptosi(is_chosen.value, bits.type))
    changes = code.and_(code.xor(bits.of(then), bits.of(otherwise)), mask)
    return bits.as_lanes(code.xor(bits.of(otherwise), changes))


def labelled(value: Lanes, label: Index, mask: Index) -> Lanes:
    """`value` with a whole number in place of the low bits that `mask` sets. It sorts as before,
    but for near ties. Zero becomes a tiny negative number, since a denormal would lose its label.
    """
    code = Emitter.code
    bits = _Bits(value.kind)
    high = code.and_(bits.of(value - 1e-30), code.not_(bits.spread(mask)))
    return bits.as_lanes(code.or_(high, bits.spread(label)))


def label_of(value: Lanes, mask: Index, *, shift: int = 0) -> Places:
    """What `labelled` put there, without its `shift` lowest bits."""
    code = Emitter.code
    bits = _Bits(value.kind)
    label = code.lshr(code.and_(bits.of(value), bits.spread(mask)), bits(shift))
    return Places.of_integers(code.trunc(label, ir.VectorType(I32, value.kind.width)))


def exp(power: Lanes, kind: Kind | None = None) -> Lanes:
    """e ** power for power <= 0, with the digits of its own kind and the range of `kind`."""
    kind = kind or power.kind
    bits = _Bits(power.kind)
    x = maximum(power.kind(-709.0 if kind.is_double else -88.0), power)
    # Adding this rounds to a whole number, and leaves that with its bias in the lowest bits.
    rounder = 1.5 * 2**bits.mantissa + bits.bias
    rounded = fma(x, 1.4426950408889634, rounder)
    doublings = rounded - rounder
    rest = fma(doublings, -_LN2_LOW, fma(doublings, -_LN2_HIGH, x))
    degree = 13 if x.kind.is_double else 7
    series = x.kind(1 / math.factorial(degree))
    for order in range(degree - 1, -1, -1):
        series = fma(series, rest, 1 / math.factorial(order))
    if kind == x.kind:
        scale = bits.as_lanes(Emitter.code.shl(bits.of(rounded), bits(bits.mantissa)))
    else:
        scale = power_of_two(doublings, kind)
    result = kind(series) * scale
    return result.with_rules((power, lambda g: g * result))


def quick_exp(power: Lanes) -> Lanes:
    """`exp` without a gradient. In float32 it is a third shorter, and off by up to 4e-6."""
    if power.kind.is_double:
        return exp(power)
    bits = _Bits(power.kind)
    x = maximum(power.kind(-88.0), power)
    rounder = 1.5 * 2**bits.mantissa + bits.bias  # as in `exp`
    rounded = fma(x, math.log2(math.e), rounder)
    rest = fma(x, math.log2(math.e), rounder - rounded)
    series = reduce(lambda value, term: fma(value, rest, term), map(x.kind, _POWER_OF_TWO))
    return series * bits.as_lanes(Emitter.code.shl(bits.of(rounded), bits(bits.mantissa)))


def _aligned(top: Lanes, bottom: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """a, b and n with top / bottom = 2^n a / b, and a / b within a factor of 1.5 of one."""
    code = Emitter.code
    bits = _Bits(top.kind)
    a = maximum(top.kind(2.0 ** (3 - bits.bias)), top)
    b = maximum(top.kind(2.0 ** (3 - bits.bias)), bottom)
    # A float's bits, read as an integer, are nearly its logarithm.
    distance = code.add(code.sub(bits.of(a), bits.of(b)), bits(1 << bits.mantissa - 1))
    whole = code.ashr(distance, bits(bits.mantissa))
    scaled = bits.as_lanes(code.add(bits.of(b), code.shl(whole, bits(bits.mantissa))))
    count = code.sitofp(code.trunc(whole, ir.VectorType(I32, top.kind.width)), top.kind.type)
    return a, scaled, top.like(count)


def _aligned_narrowly(top: Lanes, bottom: Lanes, kind: Kind) -> tuple[Lanes, Lanes, Lanes]:
    """The same in a `kind` that has not the range of theirs."""
    a, b, count = _aligned(kind(_mantissa_of(top)), kind(_mantissa_of(bottom)))
    return a, b, count + (exponent_of(top, kind) - exponent_of(bottom, kind))


def log_ratio(top: Lanes, bottom: Any, kind: Kind | None = None) -> Lanes:
    """log(top / bottom). Zero counts as a number near the smallest normal one."""
    kind = kind or top.kind
    bottom = top.kind(bottom)
    pieces = _aligned(top, bottom) if kind == top.kind else _aligned_narrowly(top, bottom, kind)
    a, b, doublings = pieces  # so the series of atanh is short
    s = (a - b) / (a + b)
    terms = 11 if kind.is_double else 5
    series = kind(2 / (2 * terms - 1))
    square = s * s
    for term in range(terms - 2, -1, -1):
        series = fma(series, square, 2 / (2 * term + 1))
    rules = (top, lambda g: top.kind(g) / top), (bottom, lambda g: -top.kind(g) / bottom)
    return fma(doublings, math.log(2), s * series).with_rules(*rules)


def soft_bit(llr: Lanes) -> tuple[Lanes, Lanes]:
    """tanh(llr / 2) and 1 - tanh(llr / 2) ** 2, the second without cancellation."""
    odds = exp(-abs(llr))
    likelier = 1 / (1 + odds)
    mean = times_sign((1 - odds) * likelier, llr)
    variance = 4 * odds * likelier * likelier
    return (
        mean.with_rules((llr, lambda g: 0.5 * g * variance)),
        variance.with_rules((llr, lambda g: -g * mean * variance)),
    )


def total(terms: Sequence[Lanes]) -> Lanes:
    return reduce(Lanes.__add__, terms)


def relative_weights(terms: Sequence[Lanes]) -> tuple[list[Lanes], Lanes]:
    """exp(term - peak) of each, and the peak."""
    peak = reduce(maximum, terms).with_rules()
    return [exp(term - peak) for term in terms], peak


def log_sum(terms: Sequence[Lanes]) -> Lanes:
    if len(terms) == 1:
        return terms[0]
    if len(terms) == 2:  # the larger weighs one
        is_rising = terms[0] < terms[1]
        larger = select(is_rising, terms[1], terms[0])
        smaller = select(is_rising, terms[0], terms[1])
        return log_ratio(1 + exp(smaller - larger), 1) + larger
    weights, peak = relative_weights(terms)
    return log_ratio(total(weights), 1) + peak
