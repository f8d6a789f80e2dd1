"""exp, log and tanh on SIMD vectors, accurate to a few units in the last place."""

import math
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from .jit import Vector, inline
from .lanes import convert, fma, if_less, is_double

_LN2_HIGH = 0.693359375  # few digits, so that its multiples are exact
_LN2_LOW = -2.1219444005469058e-4
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(14))


def _layout(lanes: Any) -> tuple[Any, Any, int, int]:
    """The integer type of a vector's bits, a maker of its constants, mantissa bits and bias."""
    integers = ir.VectorType(ir.IntType(lanes.dtype.bitwidth), lanes.width)
    mantissa, bias = (52, 1023) if lanes.dtype.bitwidth == 64 else (23, 127)
    return integers, lambda value: integers([value] * lanes.width), mantissa, bias


@intrinsic
def power_of_two(typing: Any, exponent: Any, like: Any) -> Any:
    """2 ** exponent in the type of `like`, or zero below its normal range."""

    def emit(context: Any, ops: Any, signature: Any, args: Any) -> Any:
        integers, constant, mantissa, bias = _layout(like)
        whole = ops.fptosi(args[0], ir.VectorType(ir.IntType(32), like.width))
        biased = ops.add(ops.sext(whole, integers) if bias > 127 else whole, constant(bias))
        biased = ops.select(ops.icmp_signed(">", biased, constant(0)), biased, constant(0))
        return ops.bitcast(ops.shl(biased, constant(mantissa)), args[1].type)

    return like(exponent, like), emit


@intrinsic
def exponent_of(typing: Any, value: Any, like: Any) -> Any:
    """floor(log2(value)) in the type of `like`. Zero gives the lowest exponent."""

    def emit(context: Any, ops: Any, signature: Any, args: Any) -> Any:
        integers, constant, mantissa, bias = _layout(value)
        biased = ops.lshr(ops.bitcast(args[0], integers), constant(mantissa))
        whole = ops.sub(biased, constant(bias))
        if bias > 127:
            whole = ops.trunc(whole, ir.VectorType(ir.IntType(32), like.width))
        return ops.sitofp(whole, args[1].type)

    return like(value, like), emit


@intrinsic
def mantissa_of(typing: Any, value: Any) -> Any:
    """value / 2 ** exponent_of(value), in [1, 2)."""

    def emit(context: Any, ops: Any, signature: Any, args: Any) -> Any:
        integers, constant, mantissa, bias = _layout(value)
        fraction = ops.and_(ops.bitcast(args[0], integers), constant((1 << mantissa) - 1))
        return ops.bitcast(ops.or_(fraction, constant(bias << mantissa)), args[0].type)

    return value(value), emit


@inline
def exp(x: Vector, like: Vector) -> Vector:
    """e ** x for x <= 0, with the digits of the type of `x` and the range of that of `like`."""
    x = max(x, -750.0)
    doublings = round(x * 1.4426950408889634)
    rest = fma(doublings, -_LN2_LOW, fma(doublings, -_LN2_HIGH, x))
    degree = 13 if is_double(x) else 7
    series = convert(_EXP_SERIES[degree], x)
    for power in range(degree - 1, -1, -1):
        series = fma(series, rest, _EXP_SERIES[power])
    return convert(series, like) * power_of_two(doublings, like)


@inline
def log_ratio(top: Vector, bottom: Vector, like: Vector) -> Vector:
    """log(top / bottom) in the type of `like`. Zero counts as the smallest normal number."""
    doublings = exponent_of(top, like) - exponent_of(bottom, like)
    a, b = convert(mantissa_of(top), like), convert(mantissa_of(bottom), like)
    # Bring a / b within a factor of sqrt(2) of one, where the atanh series is short.
    up = if_less(a * 1.4142135623730951, b, 1.0, 0.0)
    down = if_less(b * 1.4142135623730951, a, 1.0, 0.0)
    a, b = fma(a, up, a), fma(b, down, b)
    s = (a - b) / (a + b)
    terms = 11 if is_double(like) else 5
    series = convert(2.0 / (2 * terms - 1), like)
    for term in range(terms - 2, -1, -1):
        series = fma(series, s * s, 2.0 / (2 * term + 1))
    return fma(doublings + down - up, 0.6931471805599453, s * series)


@inline
def soft_bit(llr: Vector) -> tuple[Vector, Vector]:
    """tanh(llr / 2) and 1 - tanh(llr / 2) ** 2, the second without cancellation."""
    odds = exp(-abs(llr), llr)
    likelier = 1.0 / (1.0 + odds)
    size = (1.0 - odds) * likelier
    return if_less(llr, 0.0, -size, size), 4.0 * odds * likelier * likelier
