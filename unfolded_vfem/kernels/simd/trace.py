"""Integers, conditions and control flow of the kernel being written."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

I1 = ir.IntType(1)
I32 = ir.IntType(32)
I64 = ir.IntType(64)
Index = Any  # a Python int, known at compile time, or an Int


class Emitter:
    """Where code goes. One kernel is written at a time, under the compiler's lock."""

    code: Any = None  # an IRBuilder
    entry: Any = None  # another, for the variables at the function's top
    arena: Any = None  # see memory.py


def call(name: str, result: Any, *args: Any) -> Any:
    module = Emitter.code.module
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return Emitter.code.call(module.globals.get(name) or ir.Function(module, kind, name), args)


class Symbol:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __bool__(self) -> bool:
        raise TypeError("a run-time value cannot steer Python; use `when` or `select`")

    def like(self, value: Any) -> Any:
        """Another LLVM value of the same type, wrapped alike."""
        return type(self)(value)


class Mask(Symbol):
    """A condition, or one for each lane."""

    def __and__(self, other: "Mask") -> "Mask":
        return Mask(Emitter.code.and_(self.value, other.value))

    def __or__(self, other: "Mask") -> "Mask":
        return Mask(Emitter.code.or_(self.value, other.value))

    def __xor__(self, other: "Mask") -> "Mask":
        return Mask(Emitter.code.xor(self.value, other.value))

    def __invert__(self) -> "Mask":
        return Mask(Emitter.code.not_(self.value))

    def bits(self) -> "Int":
        """The first lane's is the lowest."""
        packed = Emitter.code.bitcast(self.value, ir.IntType(self.value.type.count))
        return Int(Emitter.code.zext(packed, I64))

    def any(self) -> "Mask":
        packed = Emitter.code.bitcast(self.value, ir.IntType(self.value.type.count))
        return Mask(Emitter.code.icmp_unsigned("!=", packed, packed.type(0)))


def index_value(index: Index) -> Any:
    return index.value if isinstance(index, Int) else I64((int(index) + 2**63) % 2**64 - 2**63)


def _arithmetic(name: str, *, swapped: bool = False) -> Callable[["Int", Index], Any]:
    def operation(self: "Int", other: Index) -> Any:
        if not isinstance(other, Int | int):
            return NotImplemented
        pair = self.value, index_value(other)
        return Int(getattr(Emitter.code, name)(*(pair[::-1] if swapped else pair)))

    return operation


def _comparison(sign: str) -> Callable[["Int", Index], Mask]:
    return lambda a, b: Mask(Emitter.code.icmp_signed(sign, a.value, index_value(b)))


class Int(Symbol):
    """64 bits. Division and right shifts are unsigned."""

    __add__ = __radd__ = _arithmetic("add")
    __mul__ = __rmul__ = _arithmetic("mul")
    __sub__ = _arithmetic("sub")
    __rsub__ = _arithmetic("sub", swapped=True)
    __floordiv__ = _arithmetic("udiv")
    __mod__ = _arithmetic("urem")
    __and__ = _arithmetic("and_")
    __xor__ = _arithmetic("xor")
    __lshift__ = _arithmetic("shl")
    __rshift__ = _arithmetic("lshr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals = _comparison("==")


def as_int(index: Index) -> Int:
    return Int(index_value(index))


def choose(condition: Mask | bool, then: Index, otherwise: Index) -> Index:
    if isinstance(condition, bool):
        return then if condition else otherwise
    return Int(Emitter.code.select(condition.value, index_value(then), index_value(otherwise)))


def least(a: Index, b: Index) -> Index:
    return choose(a < b, a, b)


class Cell:
    """A variable whose `value` may change inside `loop` and `when`."""

    def __init__(self, first: Any) -> None:
        self._model = first if isinstance(first, Symbol) else as_int(first)
        self._slot = Emitter.entry.alloca(self._model.value.type)
        self.value = first

    @property
    def value(self) -> Any:
        return self._model.like(Emitter.code.load(self._slot))

    @value.setter
    def value(self, new: Any) -> None:
        Emitter.code.store(new.value if isinstance(new, Symbol) else index_value(new), self._slot)


@contextmanager
def when(condition: Mask) -> Iterator[None]:
    """For one condition, which may be that of a vector of one lane."""
    with Emitter.code.if_then(Emitter.code.bitcast(condition.value, I1)):
        yield


def repeat(condition: Callable[[], Mask]) -> Iterator[None]:
    """`for _ in repeat(...)` is a run-time `while`."""
    code = Emitter.code
    head, body, end = (code.append_basic_block() for _ in range(3))
    code.branch(head)
    code.position_at_end(head)
    code.cbranch(condition().value, body, end)
    code.position_at_end(body)
    yield
    code.branch(head)
    code.position_at_end(end)


def loop(
    start: Index, stop: Index, step: Index = 1, *, as_long_as: Callable[[], Mask] | None = None
) -> Iterator[Int]:
    """A run-time `range`. A negative step must be a Python int."""
    index = Cell(start)
    is_falling = isinstance(step, int) and step < 0

    def goes_on() -> Mask:
        is_inside = index.value > stop if is_falling else index.value < stop
        return is_inside if as_long_as is None else is_inside & as_long_as()

    for _ in repeat(goes_on):
        current = index.value
        yield current
        index.value = current + step


def steps(*, unrolled: bool) -> Callable[..., Any]:
    """`range` or `loop`, so that one text gives a kernel for small sizes and one for large."""
    return range if unrolled else loop
