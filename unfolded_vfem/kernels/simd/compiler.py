"""From LLVM code to machine code, through a cache on disk."""

import ctypes
import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite
from llvmlite import binding

from ...support.files import written_whole
from .processor import Processor, chosen_processor, variable

_ENGINES: list[binding.ExecutionEngine] = []  # each owns the memory of one kernel
_SMALLEST_KERNEL = "define i64 @kernel() { ret i64 42 }"


@cache
def _cache_folder() -> Path:
    """Named after the source of all kernels, the compiler and the processor."""
    digest = hashlib.sha256(repr((llvmlite.__version__, chosen_processor())).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(variable("CACHE_DIR") or home)
    return root / "unfolded-vfem" / digest.hexdigest()[:16]


@cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("vfem: compiling kernels for this CPU; later runs reuse them", file=sys.stderr)


def machine_code(source: str, processor: Processor) -> bytes:
    machine = processor.machine()
    module = binding.parse_assembly(source)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    options = binding.create_pipeline_tuning_options(speed_level=1)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


def _stored_code(path: Path) -> bytes | None:
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    return None


def address_of(key: str, write: Callable[[], str]) -> int:
    """Of the function `kernel` in the LLVM code that `write` gives, which `key` stands for."""
    path = _cache_folder() / hashlib.sha256(key.encode()).hexdigest()[:32]
    if (code := _stored_code(path)) is None:
        _announce()
        code = machine_code(write(), chosen_processor())
        with suppress(OSError), written_whole(path) as scratch:
            scratch.write_bytes(hashlib.sha256(code).digest() + code)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), chosen_processor().machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _ENGINES.append(engine)
    return engine.get_function_address("kernel")


def check_compiler() -> None:
    """Raise unless code can be compiled, loaded and run."""
    binding.check_jit_execution()  # without executable memory, running a kernel is a crash
    address = address_of("the check", lambda: _SMALLEST_KERNEL)
    if not address or ctypes.CFUNCTYPE(ctypes.c_int64)(address)() != 42:
        raise RuntimeError("a compiled function gave a wrong result")
