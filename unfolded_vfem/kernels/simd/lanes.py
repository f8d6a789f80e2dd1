"""Vectors of floats. A kernel reads as scalar code, and runs on many lanes at once.

LLVM splits a vector into whatever registers the CPU has. Each value remembers how it was made,
which is all that gradient.py needs.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from .trace import I32, I64, Emitter, Int, Mask, Symbol, call

WIDTH = 16
Rule = tuple["Lanes", Callable[["Lanes"], "Lanes"]]  # an input, and its share of a gradient
_SERIALS = itertools.count()


@dataclass(frozen=True)
class Kind:
    """The type of a vector."""

    is_double: bool
    width: int = WIDTH

    @property
    def scalar(self) -> Any:
        return ir.DoubleType() if self.is_double else ir.FloatType()

    @property
    def type(self) -> Any:
        return ir.VectorType(self.scalar, self.width)

    @property
    def doubled(self) -> "Kind":
        return Kind(True, self.width)

    def of_width(self, width: int) -> "Kind":
        return Kind(self.is_double, width)

    def __call__(self, value: Any) -> "Lanes":
        """A number, a run-time scalar or a vector, as a vector of this kind."""
        code = Emitter.code
        if isinstance(value, int | float):
            return Lanes(self.type([self.scalar(float(value))] * self.width), self)
        if isinstance(value, Int):
            return self(Scalar(code.sitofp(value.value, self.scalar)))
        if isinstance(value, Scalar):
            scalar = _resized(value.value, self.scalar, self.is_double)
            first = code.insert_element(self.type(ir.Undefined), scalar, I32(0))
            vector = Lanes(shuffle(first, first, [0] * self.width), self)
            vector.scalar = Scalar(scalar)
            return vector
        if value.kind == self:
            return value
        if value.scalar is not None:  # one conversion rather than a vector of them
            return Lanes(self(value.scalar).value, self, (value, value.kind))
        return Lanes(_resized(value.value, self.type, self.is_double), self, (value, value.kind))

    def lane_numbers(self) -> "Lanes":
        return Lanes(self.type([self.scalar(float(lane)) for lane in range(self.width)]), self)


SINGLE = Kind(False)
DOUBLE = Kind(True)


class Scalar(Symbol):
    """One float, on its way between memory and the lanes."""


def _resized(value: Any, target: Any, is_double: bool) -> Any:
    if value.type == target:
        return value
    return (Emitter.code.fpext if is_double else Emitter.code.fptrunc)(value, target)


def shuffle(first: Any, second: Any, picks: list[int]) -> Any:
    return Emitter.code.shuffle_vector(first, second, ir.VectorType(I32, len(picks))(picks))


def concatenated(parts: list[Any]) -> Any:
    """LLVM vectors end to end. The last repeats until their number is a power of two."""
    while len(parts) > 1:
        parts = parts + parts[-1:] * (len(parts) % 2)
        both = list(range(2 * parts[0].type.count))
        parts = [shuffle(a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def _same(gradient: "Lanes") -> "Lanes":
    return gradient


class Lanes(Symbol):
    """The other operand of an operation is converted to this one's kind."""

    scalar: Scalar | None = None  # that all lanes hold, if this is known

    def __init__(self, value: Any, kind: Kind, *rules: Rule) -> None:
        super().__init__(value)
        self.kind = kind
        self.rules = rules
        self.serial = next(_SERIALS)

    def like(self, value: Any, *rules: Rule) -> "Lanes":
        return Lanes(value, self.kind, *rules)

    def with_rules(self, *rules: Rule) -> "Lanes":
        """The same value with these derivatives. With none, it is a constant."""
        return self.like(self.value, *rules)

    def builtin(self, name: str, *others: "Lanes") -> Any:
        suffix = f"v{self.kind.width}f{64 if self.kind.is_double else 32}"
        values = [vector.value for vector in (self, *others)]
        return call(f"llvm.{name}.{suffix}", self.kind.type, *values)

    def __add__(self, other: Any) -> "Lanes":
        other = self.kind(other)
        return self.like(Emitter.code.fadd(self.value, other.value), (self, _same), (other, _same))

    def __sub__(self, other: Any) -> "Lanes":
        other = self.kind(other)
        rules = (self, _same), (other, Lanes.__neg__)
        return self.like(Emitter.code.fsub(self.value, other.value), *rules)

    def __mul__(self, other: Any) -> "Lanes":
        other = self.kind(other)
        rules = (self, lambda g: g * other), (other, lambda g: g * self)
        return self.like(Emitter.code.fmul(self.value, other.value), *rules)

    def __truediv__(self, other: Any) -> "Lanes":
        other = self.kind(other)
        result = self.like(Emitter.code.fdiv(self.value, other.value))
        return result.with_rules(
            (self, lambda g: g / other), (other, lambda g: -g / other * result)
        )

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: Any) -> "Lanes":
        return self.kind(other) - self

    def __rtruediv__(self, other: Any) -> "Lanes":
        return self.kind(other) / self

    def __neg__(self) -> "Lanes":
        return self.like(Emitter.code.fneg(self.value), (self, Lanes.__neg__))

    def __abs__(self) -> "Lanes":
        return self.like(self.builtin("fabs"), (self, lambda g: select(self < 0, -g, g)))

    def sqrt(self) -> "Lanes":
        root = self.like(self.builtin("sqrt"))
        return root.with_rules((self, lambda g: 0.5 * g / root))

    def as_integer(self) -> Int:
        """The first lane, which holds a whole number."""
        return Int(Emitter.code.fptosi(Emitter.code.extract_element(self.value, I32(0)), I64))

    def _compare(self, sign: str, other: Any) -> Mask:
        return Mask(Emitter.code.fcmp_ordered(sign, self.value, self.kind(other).value))

    def __lt__(self, other: Any) -> Mask:
        return self._compare("<", other)

    def __gt__(self, other: Any) -> Mask:
        return self._compare(">", other)

    def equals(self, other: Any) -> Mask:
        return self._compare("==", other)


def select(mask: Mask, then: Any, otherwise: Any) -> Lanes:
    """One of the two must be a vector."""
    kind = (then if isinstance(then, Lanes) else otherwise).kind
    then = kind(then)
    otherwise = kind(otherwise)
    rules = (then, lambda g: select(mask, g, 0)), (otherwise, lambda g: select(mask, 0, g))
    return then.like(Emitter.code.select(mask.value, then.value, otherwise.value), *rules)


def maximum(a: Lanes, b: Any) -> Lanes:
    """Gives b where either is NaN, as the CPU's instruction does."""
    return select(a > b, a, b)


def minimum(a: Lanes, b: Any) -> Lanes:
    return select(a < b, a, b)


def clamp(value: Lanes, low: Any, high: Any) -> Lanes:
    """NaN stays NaN."""
    return minimum(value.kind(high), maximum(value.kind(low), value))


def within(value: Lanes, limit: Any) -> Lanes:
    return clamp(value, -value.kind(limit), limit)


def fma(a: Lanes, b: Any, c: Any) -> Lanes:
    """a * b + c, in one instruction where the CPU has it."""
    b = a.kind(b)
    c = a.kind(c)
    rules = (a, lambda g: g * b), (b, lambda g: g * a), (c, _same)
    return a.like(a.builtin("fmuladd", b, c), *rules)


def side_by_side(
    function: Callable[..., Sequence[Lanes]], groups: Sequence[Sequence[Lanes]]
) -> list[list[Lanes]]:
    """`function(*group)` for each group, on vectors that hold them all. It has no gradient.

    Their instructions then take turns, so that the CPU need not wait within one long chain.
    """
    width = groups[0][0].kind.width

    def joined(vectors: Sequence[Lanes]) -> Lanes:
        kind = Kind(vectors[0].kind.is_double, width * len(vectors))
        whole = concatenated([vector.value for vector in vectors])
        return Lanes(shuffle(whole, whole, list(range(kind.width))), kind)

    def part(vector: Lanes, index: int) -> Lanes:
        own = shuffle(vector.value, vector.value, list(range(index * width, (index + 1) * width)))
        return Lanes(own, Kind(vector.kind.is_double, width))

    results = function(*map(joined, zip(*groups, strict=True)))
    return [[part(result, index) for result in results] for index in range(len(groups))]
