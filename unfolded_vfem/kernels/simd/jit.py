"""Compilation, the disk cache and threading of the Numba kernels."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numba
import torch
from numba.core.compiler_lock import global_compiler_lock

Array = Any  # a NumPy array, or inside a kernel an array of SIMD vectors
Vector = Any  # one SIMD vector; see lanes.py


@cache
def _cache_folder() -> str | None:
    """A writable folder named after the source of all kernels, or None.

    Numba's own check looks at one file, and would miss a change to a helper in another.
    """
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    sources = b"".join(path.read_bytes() for path in paths)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or home)
    folder = root / "unfolded-vfem" / hashlib.sha256(sources).hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return str(folder)


@contextmanager
def _configured(**options: Any) -> Iterator[None]:
    """Numba's global options, for our functions only. Its compiler lock keeps others out."""
    with global_compiler_lock:
        previous = {name: getattr(numba.config, name) for name in options}
        vars(numba.config).update(options)
        try:
            yield
        finally:
            vars(numba.config).update(previous)


def scalar_kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, cached on disk where a folder is writable."""
    folder = _cache_folder()
    with _configured(CACHE_DIR=folder):
        options = {"error_model": "numpy", "no_cfunc_wrapper": True, "cache": folder is not None}
        return numba.njit(nogil=True, **options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point written on SIMD vectors, where the loop vectoriser only costs compile time."""
    dispatcher = scalar_kernel(function)
    dispatcher.compile = _configured(LOOP_VECTORIZE=0)(dispatcher.compile)
    return dispatcher


_INTERNAL: dict[str, Any] = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,  # helpers allocate nothing, so they need no reference counts
}


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(**_INTERNAL)(function)


def allocating(function: Callable[..., Any]) -> Any:
    """Compile a helper that returns new arrays."""
    return numba.njit(**(_INTERNAL | {"_nrt": True}))(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper that is always inlined."""
    return numba.njit(forceinline=True, **_INTERNAL)(function)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process, because threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix=f"vfem-{process}")


def in_threads(run: Callable[[int, int], Any], count: int, step: int, work: int) -> None:
    """Call `run(start, stop)` over `range(count)`, cut at multiples of `step`.

    Uses as many threads as torch does, unless `work` (in multiplications) is too small to pay for
    waking them. Numba's own pool would overwrite torch's thread count.
    """
    steps = -(-count // step)
    threads = max(1, min(torch.get_num_threads(), steps, work // 1_000_000))
    cuts = [min(count, steps * i // threads * step) for i in range(threads + 1)]
    others = [_pool(os.getpid()).submit(run, *cuts[i : i + 2]) for i in range(1, threads)]
    if count:
        run(cuts[0], cuts[1])
    for other in others:
        other.result()
