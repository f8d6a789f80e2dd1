"""Memory settings for a long-running process that is ours."""

import atexit
import ctypes
import gc
import platform
import threading
import time
from functools import cache

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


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
