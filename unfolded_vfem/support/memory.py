"""How much memory there is, and its settings for a long-running process that is ours."""

import atexit
import ctypes
import gc
import math
import os
import platform
import threading
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_MOST_LIKELY = 16e9  # bytes, for a system that does not say


def physical_memory() -> int | None:
    """In bytes, or None on Windows, which does not say."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return None


def _group_limit(root: Path) -> float:
    """What Linux's control groups allow, as in a container or a Slurm job."""
    limit = math.inf
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            file = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1 or 2
            group = Path(name.lstrip("/"))
            for folder in group, *group.parents:
                with suppress(OSError, ValueError):  # it may be missing, or say "max"
                    text = (root / "sys/fs/cgroup" / controllers / folder / file).read_text()
                    limit = min(limit, int(text))
    return limit


def usable_memory(root: Path = Path("/")) -> float:
    """The bytes that this process and its children may take."""
    return min(physical_memory() or _MOST_LIKELY, _group_limit(root))


def _trim_regularly(libc: ctypes.CDLL) -> None:
    while True:
        time.sleep(3)
        libc.malloc_trim(0)


@cache
def tune_memory() -> None:
    """Call it when the imports are done."""
    gc.freeze()  # or compiling and plotting keep walking all of torch's objects
    atexit.register(gc.unfreeze)  # Triton 3.9 reports frozen objects as leaks
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        # By default each large temporary goes back to the system and is faulted in again.
        libc.mallopt(_M_TRIM_THRESHOLD, 1 << 26)
        libc.mallopt(_M_MMAP_THRESHOLD, 1 << 25)
        # Small, lasting objects between them fragment the heap, which would grow for hours.
        threading.Thread(target=_trim_regularly, args=(libc,), daemon=True).start()
