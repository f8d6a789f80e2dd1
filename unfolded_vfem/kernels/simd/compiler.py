"""From LLVM code to machine code, through a cache on disk."""

import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding

from ...support.files import written_whole

_ENGINES: list[Any] = []  # each owns the memory of one kernel


def _variable(name: str) -> str:
    """The environment's VFEM_<name>, or else its older spelling NUMBA_<name>."""
    return os.environ.get(f"VFEM_{name}") or os.environ.get(f"NUMBA_{name}", "")


@cache
def _processor() -> tuple[str, str]:
    """Its name and features. VFEM_CPU_NAME chooses another, such as haswell for AVX2 alone."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    if name := _variable("CPU_NAME"):
        return name, _variable("CPU_FEATURES")
    features = ""
    with suppress(RuntimeError):
        features = binding.get_host_cpu_features().flatten()
    return binding.get_host_cpu_name(), features


def _machine() -> Any:
    name, features = _processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=2, jit=True)


@cache
def _cache_folder() -> Path:
    """Named after the source of all kernels, the compiler and the processor."""
    digest = hashlib.sha256(repr((llvmlite.__version__, _processor())).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(_variable("CACHE_DIR") or home)
    return root / "unfolded-vfem" / digest.hexdigest()[:16]


@cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("vfem: compiling kernels for this CPU; later runs reuse them", file=sys.stderr)


def _machine_code(source: str) -> bytes:
    _announce()
    machine = _machine()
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
        code = _machine_code(write())
        with suppress(OSError), written_whole(path) as scratch:
            scratch.write_bytes(hashlib.sha256(code).digest() + code)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _ENGINES.append(engine)
    return engine.get_function_address("kernel")
