"""Calling kernels: their arguments, and their threads."""

import ctypes
import itertools
import os
import struct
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
from .processor import Processor, chosen_processor
from .trace import I32, I64, Emitter, Int, call

_ELEMENTS = {
    **dict.fromkeys((torch.float32, torch.complex64), ir.FloatType()),
    **dict.fromkeys((torch.float64, torch.complex128), ir.DoubleType()),
}
_FORMATS = {int: "q", float: "d"}
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)
# Denormal numbers cost x86 a hundred cycles each, and large LLRs make many.
_FLUSH_DENORMALS = 0x9FC0
_LOCK = threading.Lock()
_SEQUENCES = (tuple, list)
_KEPT_BYTES = 1 << 22  # of working memory, which a thread keeps for its next kernel

# glibc returns each large block to the system, and faults it in again, until it has freed a larger.
torch.empty(30 << 20, dtype=torch.uint8, device="cpu")


class Fixed(int):
    """An argument that the kernel is specialised to."""


class Table(tuple[int, ...]):
    """Numbers that the kernel is specialised to."""


class Prepared:
    """An argument of many calls, which is looked through only once."""

    def __init__(self, argument: Any) -> None:
        self.argument = argument
        self.values = list[Any]()
        (self.fixed,) = _describe([argument], self.values)


class _Workspace(threading.local):
    memory: Tensor | None = None
    place = (0, 0)  # its address and size


_WORKSPACE = _Workspace()


def _describe(arguments: Any, values: list[Any]) -> tuple[Any, ...]:
    """What is fixed of some arguments. What is not goes into `values`. It runs at every call."""
    fixed = []
    for argument in arguments:
        kind = type(argument)
        if kind is Tensor:
            values.append(argument.data_ptr())
            argument = argument.dtype
        elif kind is int or kind is float:
            values.append(argument)
            argument = kind
        elif kind is Fixed or kind is bool or kind is Table:
            pass
        elif kind is Prepared:
            values += argument.values
            argument = argument.fixed
        elif issubclass(kind, _SEQUENCES):
            argument = _describe(argument, values)
        elif issubclass(kind, Tensor):
            values.append(argument.data_ptr())
            argument = argument.dtype
        fixed.append(argument)
    return tuple(fixed)


def _symbolic(argument: Any, words: Iterator[Int]) -> Any:
    """The same with the next of `words` for each value that `_describe` lists."""
    if isinstance(argument, Prepared):
        return _symbolic(argument.argument, words)
    if isinstance(argument, Tensor):
        element = _ELEMENTS.get(argument.dtype) or ir.IntType(8 * argument.itemsize)
        return Pointer(Emitter.code.inttoptr(next(words).value, BYTES), element)
    if type(argument) is int:
        return next(words)
    if type(argument) is float:
        return Scalar(Emitter.code.bitcast(next(words).value, ir.DoubleType()))
    if isinstance(argument, _SEQUENCES) and not isinstance(argument, Table):
        items = [_symbolic(item, words) for item in argument]
        return type(argument)(*items) if hasattr(argument, "_fields") else items
    return int(argument) if isinstance(argument, Fixed) else argument


def _swap_float_mode(mode: Any, processor: Processor) -> Any:
    """Set this thread's x86 floating-point mode, and return the old one."""
    if not processor.is_x86:
        return mode
    code = Emitter.code
    old = Emitter.entry.alloca(I32)
    new = Emitter.entry.alloca(I32)
    code.store(mode, new)
    call("llvm.x86.sse.stmxcsr", ir.VoidType(), code.bitcast(old, BYTES))
    call("llvm.x86.sse.ldmxcsr", ir.VoidType(), code.bitcast(new, BYTES))
    return code.load(old)


class Kernel:
    """A function to compile for each set of fixed arguments that it is called with.

    Tensors arrive as pointers to their first element, and ints and floats as run-time values, also
    inside tuples. Anything else (`Fixed`, `Table`, bools, text, frozen dataclasses) is fixed.
    """

    def __init__(self, body: Callable[..., None]) -> None:
        self.body = body
        self.compiled = dict[Any, Any]()

    def source(self, arguments: tuple[Any, ...], processor: Processor) -> str:
        """LLVM code. Its parameter is a buffer of 64-bit words: working memory, then the values."""
        module = ir.Module()
        function = ir.Function(module, ir.FunctionType(I64, [BYTES]), "kernel")
        function.attributes.alignstack = 64  # or spilled vectors straddle cache lines
        function.attributes.add("nounwind")  # llvmlite prints no alignment on its own
        top = function.append_basic_block()
        work = function.append_basic_block()
        Emitter.entry = ir.IRBuilder(top)
        Emitter.code = ir.IRBuilder(work)
        buffer = Pointer(function.args[0], I64)
        words = (buffer[index] for index in itertools.count())
        Emitter.arena = Arena(next(words), next(words))
        mode = _swap_float_mode(I32(_FLUSH_DENORMALS), processor)
        self.body(*_symbolic(arguments, words))
        Emitter.code.ret(I64(0))
        for block in function.blocks[1:]:
            if block.terminator.opname == "ret":
                Emitter.code.position_before(block.terminator)
                _swap_float_mode(mode, processor)
        Emitter.entry.branch(work)
        return str(module)

    def _compile(self, key: Any, arguments: tuple[Any, ...], values: list[Any]) -> Any:
        with _LOCK:
            if key not in self.compiled:
                name = f"{self.body.__module__}.{self.body.__name__}{key}"
                address = address_of(name, lambda: self.source(arguments, chosen_processor()))
                layout = struct.Struct("qq" + "".join(_FORMATS[type(x)] for x in values))
                self.compiled[key] = _SIGNATURE(address), layout.pack
            return self.compiled[key]

    def __call__(self, *arguments: Any) -> None:
        values: list[Any] = []
        key = _describe(arguments, values)
        function, pack = self.compiled.get(key) or self._compile(key, arguments, values)
        if size := function(pack(*_WORKSPACE.place, *values)):  # other threads run meanwhile
            memory = torch.empty(size, dtype=torch.uint8, device="cpu")
            place = memory.data_ptr(), size
            if size <= _KEPT_BYTES:
                _WORKSPACE.memory = memory
                _WORKSPACE.place = place
            function(pack(*place, *values))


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
