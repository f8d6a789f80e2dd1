"""A SIMD vector type for Numba, so that a kernel reads as scalar code and runs on many lanes.

LLVM splits a vector into whatever registers the CPU has. Relying on its loop vectoriser instead
gives slower code, and stops working silently when a loop grows.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model
from numba.np.arrayobj import populate_array

I32 = ir.IntType(32)
WIDTH = 16


class Lanes(types.Type):
    """The Numba type of `width` floats."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Lanes({dtype}, {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def prototype(dtype: Any, width: int = WIDTH) -> tuple[Any, ...]:
    """A Python value whose type tells a kernel which vectors to use; see `zero_of`."""
    return (np.dtype(dtype).type(0),) * width


def shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, len(picks)), picks))


def cast(context: Any, builder: Any, value: Any, source: Any, target: Lanes) -> Any:
    """Emit the conversion of a scalar or a vector to the vector type `target`."""
    vector = context.get_value_type(target)
    if not isinstance(source, Lanes):
        scalar = context.cast(builder, value, source, target.dtype)
        first = builder.insert_element(vector(ir.Undefined), scalar, I32(0))
        return shuffle(builder, first, first, [0] * target.width)
    if source == target:
        return value
    widens = source.dtype.bitwidth < target.dtype.bitwidth
    return (builder.fpext if widens else builder.fptrunc)(value, vector)


def elementwise(name: Any, arity: int, emit: Callable[..., Any]) -> None:
    """Define `name` on vectors. Every argument is converted to the type of the first vector."""

    class Typing(AbstractTemplate):
        def generic(self, args: Any, kwargs: Any) -> Any:
            vectors = [arg for arg in args if isinstance(arg, Lanes)]
            return vectors[0](*args) if vectors and len(args) == arity else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(cast(context, builder, *p, signature.return_type) for p in pairs))

    infer_global(name)(Typing)
    for position in range(arity):
        before = [types.Number] * position
        lower_builtin(name, *before, Lanes, *[types.Any] * (arity - position - 1))(lower)


def call_llvm(builder: Any, name: str, *args: Any) -> Any:
    vector = args[0].type
    suffix = f"v{vector.count}{vector.element.intrinsic_name}"
    kind = ir.FunctionType(vector, [vector] * len(args))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
    return builder.call(function, args)


def fma(a: Any, b: Any, c: Any) -> Any:
    """a * b + c, in one instruction where the CPU has it."""
    raise TypeError("only compiled kernels can call this")


def if_less(a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, `otherwise` in the others."""
    raise TypeError("only compiled kernels can call this")


for _names, _emit in [
    ((operator.add, operator.iadd), ir.IRBuilder.fadd),
    ((operator.sub, operator.isub), ir.IRBuilder.fsub),
    ((operator.mul, operator.imul), ir.IRBuilder.fmul),
    ((operator.truediv,), ir.IRBuilder.fdiv),
    ((max,), lambda ops, a, b: ops.select(ops.fcmp_ordered(">", a, b), a, b)),
    ((min,), lambda ops, a, b: ops.select(ops.fcmp_ordered("<", a, b), a, b)),
]:
    for _name in _names:
        elementwise(_name, 2, _emit)
elementwise(operator.neg, 1, ir.IRBuilder.fneg)
elementwise(abs, 1, lambda ops, a: call_llvm(ops, "fabs", a))
elementwise(round, 1, lambda ops, a: call_llvm(ops, "rint", a))
elementwise(fma, 3, lambda ops, a, b, c: call_llvm(ops, "fmuladd", a, b, c))
elementwise(if_less, 4, lambda ops, a, b, x, y: ops.select(ops.fcmp_ordered("<", a, b), x, y))


@intrinsic
def zero_of(typing: Any, values: Any) -> Any:
    """The zero vector of the type that `prototype` described."""
    lanes = Lanes(values.dtype, values.count)
    return lanes(values), lambda context, *_: context.get_value_type(lanes)(None)


@intrinsic
def convert(typing: Any, value: Any, like: Any) -> Any:
    """A scalar or a vector as a vector of the type of `like`."""
    return like(value, like), lambda context, ops, _, args: cast(context, ops, args[0], value, like)


@intrinsic
def width(typing: Any, like: Any) -> Any:
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, like.width)


@intrinsic
def is_double(typing: Any, like: Any) -> Any:
    return types.boolean(like), lambda *_: ir.IntType(1)(like.dtype.bitwidth == 64)


@intrinsic
def vectors(typing: Any, shape: Any, like: Any) -> Any:
    """An uninitialised array of vectors, aligned to the size of the widest."""
    kind = types.Array(like, shape.count, "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sizes = cgutils.unpack_tuple(builder, args[0])
        item = context.get_constant(types.intp, like.width * like.dtype.bitwidth // 8)
        strides = [item]
        for size in reversed(sizes):
            strides.insert(0, builder.mul(strides[0], size))
        memory = context.nrt.meminfo_alloc_aligned(builder, strides[0], 256)
        array = context.make_array(kind)(context, builder)
        data = builder.bitcast(context.nrt.meminfo_data(builder, memory), array.data.type)
        populate_array(array, data, sizes, strides[1:], item, memory)
        return array._getvalue()  # private: Numba's documented way for extensions

    return kind(shape, like), emit


@intrinsic
def swap_float_mode(typing: Any, mode: Any) -> Any:
    """Set this thread's x86 floating-point mode and return the old one. A no-op on other CPUs."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return args[0]
        old, new = cgutils.alloca_once(builder, I32), cgutils.alloca_once_value(builder, args[0])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        for name, slot in (("llvm.x86.sse.stmxcsr", old), ("llvm.x86.sse.ldmxcsr", new)):
            function = cgutils.get_or_insert_function(builder.module, kind, name)
            builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])
        return builder.load(old)

    return types.int32(types.int32), emit


# Denormal numbers cost x86 a hundred cycles each, and large LLRs make many.
FLUSH_DENORMALS = 0x9FC0
