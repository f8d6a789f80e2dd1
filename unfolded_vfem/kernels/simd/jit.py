"""Calling kernels: their arguments, and their threads."""

import ctypes
import os
import platform
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch
from llvmlite import ir
from torch import Tensor

from .compiler import address_of
from .lanes import Scalar
from .memory import BYTES, Arena, Pointer
from .trace import I32, I64, Emitter, Int, call

_ELEMENTS = {torch.float32: ir.FloatType(), torch.float64: ir.DoubleType()}
_C_TYPES: dict[Any, Any] = {int: ctypes.c_int64, float: ctypes.c_double}
_LLVM_TYPES = {int: I64, float: ir.DoubleType()}
# Denormal numbers cost x86 a hundred cycles each, and large LLRs make many.
_FLUSH_DENORMALS = 0x9FC0
_LOCK = threading.Lock()
_SEQUENCES = (tuple, list)

# glibc returns each large block to the system, and faults it in again, until it has freed a larger.
torch.empty(30 << 20, dtype=torch.uint8, device="cpu")


class Fixed(int):
    """An argument that the kernel is specialised to."""


def _describe(arguments: Any, values: list[Any]) -> tuple[Any, ...]:
    """What is fixed of some arguments. What is not goes into `values`. It runs at every call."""
    fixed = []
    for argument in arguments:
        kind = type(argument)
        if kind is int or kind is float:
            values.append(argument)
            argument = kind
        elif issubclass(kind, _SEQUENCES):
            argument = _describe(argument, values)
        elif issubclass(kind, Tensor):
            values.append(ctypes.c_void_p(argument.data_ptr()))
            argument = argument.dtype
        fixed.append(argument)
    return tuple(fixed)


def _symbolic(argument: Any, parameters: Iterator[Any]) -> Any:
    if isinstance(argument, Tensor):
        element = _ELEMENTS.get(argument.dtype) or ir.IntType(8 * argument.itemsize)
        return Pointer(next(parameters), element)
    if type(argument) in _LLVM_TYPES:
        return (Int if type(argument) is int else Scalar)(next(parameters))
    if isinstance(argument, tuple | list):
        items = [_symbolic(item, parameters) for item in argument]
        return type(argument)(*items) if hasattr(argument, "_fields") else items
    return int(argument) if isinstance(argument, Fixed) else argument


def _swap_float_mode(mode: Any) -> Any:
    """Set this thread's x86 floating-point mode, and return the old one."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return mode
    code, old, new = Emitter.code, Emitter.entry.alloca(I32), Emitter.entry.alloca(I32)
    code.store(mode, new)
    call("llvm.x86.sse.stmxcsr", ir.VoidType(), code.bitcast(old, BYTES))
    call("llvm.x86.sse.ldmxcsr", ir.VoidType(), code.bitcast(new, BYTES))
    return code.load(old)


class Kernel:
    """A function to compile for each set of fixed arguments that it is called with.

    Tensors arrive as pointers to their first element, and ints and floats as run-time values, also
    inside tuples. Anything else (`Fixed`, bools, text, frozen dataclasses) is fixed.
    """

    def __init__(self, body: Callable[..., None]) -> None:
        self.body, self.compiled = body, dict[Any, Any]()

    def _write(self, arguments: tuple[Any, ...], types: list[Any]) -> str:
        module = ir.Module()
        signature = ir.FunctionType(I64, [BYTES, *[_LLVM_TYPES.get(t, BYTES) for t in types]])
        function = ir.Function(module, signature, "kernel")
        function.attributes.alignstack = 64  # or spilled vectors straddle cache lines
        top, work = function.append_basic_block(), function.append_basic_block()
        Emitter.entry, Emitter.code = ir.IRBuilder(top), ir.IRBuilder(work)
        Emitter.arena = Arena(function.args[0])
        mode = _swap_float_mode(I32(_FLUSH_DENORMALS))
        self.body(*_symbolic(arguments, iter(function.args[1:])))
        Emitter.code.ret(I64(0))
        for block in function.blocks[1:]:
            if block.terminator.opname == "ret":
                Emitter.code.position_before(block.terminator)
                _swap_float_mode(mode)
        Emitter.entry.branch(work)
        return str(module)

    def _compile(self, key: Any, arguments: tuple[Any, ...], types: list[Any]) -> Any:
        with _LOCK:
            if key not in self.compiled:
                name = f"{self.body.__module__}.{self.body.__name__}{key}"
                address = address_of(name, lambda: self._write(arguments, types))
                c_types = [_C_TYPES.get(kind, ctypes.c_void_p) for kind in (None, *types)]
                self.compiled[key] = ctypes.CFUNCTYPE(ctypes.c_int64, *c_types)(address)
            return self.compiled[key]

    def __call__(self, *arguments: Any) -> None:
        values: list[Any] = []
        key = _describe(arguments, values)
        function = self.compiled.get(key) or self._compile(key, arguments, [*map(type, values)])
        if size := function(None, *values):  # ctypes lets other threads run meanwhile
            arena = torch.empty(size, dtype=torch.uint8, device="cpu")
            function(arena.data_ptr(), *values)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process, because threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix=f"vfem-{process}")


def in_threads(run: Callable[[int, int], Any], count: int, step: int, work: int) -> None:
    """Call `run(start, stop)` over `range(count)`, cut at multiples of `step`.

    Uses as many threads as torch does, unless `work` (in multiplications) is too small to pay for
    waking them.
    """
    steps = -(-count // step)
    threads = max(1, min(torch.get_num_threads(), steps, work // 1_000_000))
    if threads == 1 and count:
        run(0, count)
        return
    cuts = [min(count, steps * i // threads * step) for i in range(threads + 1)]
    others = [_pool(os.getpid()).submit(run, *cuts[i : i + 2]) for i in range(1, threads)]
    if count:
        run(cuts[0], cuts[1])
    for other in others:
        other.result()
