"""The three arithmetics of the trellis kernels, chosen at compile time by the type of a tag."""

from collections.abc import Callable
from typing import Any, NamedTuple

from numba.extending import overload

from ..limits import IMPOSSIBLE, LARGEST_INPUT
from ..simd.functions import exp, exponent_of, log_ratio, power_of_two
from ..simd.lanes import convert, fma, if_less


class Probability(NamedTuple):
    """Sums of products: exact and fast, but can underflow."""

    one: float = 1.0
    zero: float = 0.0


class LogSum(NamedTuple):
    """Log-sum-exp of sums: exact for any input."""

    one: float = 0.0
    zero: float = IMPOSSIBLE


class MaxSum(NamedTuple):
    """Maxima of sums: max-log."""

    one: float = 0.0
    zero: float = IMPOSSIBLE


def _operation(
    probability: Callable[..., Any], log_sum: Callable[..., Any], max_sum: Any = None
) -> Callable[..., Any]:
    """One operation `(ring, a, b)` from its three forms. MaxSum's defaults to LogSum's."""
    forms = {Probability: probability, LogSum: log_sum, MaxSum: max_sum or log_sum}

    def operation(ring: Any, a: Any, b: Any) -> Any:
        raise TypeError("only compiled kernels can call this")

    options = {"forceinline": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    overload(operation, jit_options=options, strict=False)(
        lambda ring, a, b: forms[ring.instance_class]
    )
    return operation


times = _operation(lambda ring, a, b: a * b, lambda ring, a, b: a + b)
plus = _operation(
    lambda ring, a, b: a + b,
    lambda ring, a, b: max(a, b) + log_ratio(1.0 + exp(-abs(a - b), a), convert(1.0, a), a),
    lambda ring, a, b: max(a, b),
)
# a + b[0] b[1]
plus_product = _operation(
    lambda ring, a, b: fma(b[0], b[1], a), lambda ring, a, b: plus(ring, a, b[0] + b[1])
)
# The weight, in the type of b, of the less likely value of a bit with LLR a. The other weighs one.
penalty = _operation(
    lambda ring, a, b: exp(-abs(a), b), lambda ring, a, b: convert(-min(abs(a), LARGEST_INPUT), b)
)
# A factor, in the type of b, that brings a near one.
normaliser = _operation(
    lambda ring, a, b: power_of_two(-exponent_of(a, b), b), lambda ring, a, b: -a
)
# The LLR of the weights a[0] and a[1], in the type of b.
to_llr = _operation(
    lambda ring, a, b: log_ratio(a[0], a[1], b), lambda ring, a, b: convert(a[0] - a[1], b)
)
# Proportional to the derivative of the log of a sum by that of its term a; b is the largest.
influence = _operation(
    lambda ring, a, b: a,
    lambda ring, a, b: exp(a - b, a),
    lambda ring, a, b: if_less(a, b, 0.0, 1.0),
)
# A sum from the total influence a of its terms and the largest term b.
from_influence = _operation(
    lambda ring, a, b: a,
    lambda ring, a, b: b + log_ratio(a, convert(1.0, a), a),
    lambda ring, a, b: b,
)
