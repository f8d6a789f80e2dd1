"""Whether this process uses compiled kernels at all."""

import os
import threading
import warnings

_OFF = ("0", "off", "no", "false")
_LOCK = threading.Lock()
_verdict: list[bool] = []  # empty until the first use


def are_switched_off() -> bool:
    return os.environ.get("VFEM_KERNELS", "").strip().lower() in _OFF


def _pass_their_check() -> bool:
    if are_switched_off():
        return False
    try:
        from .simd.compiler import check_compiler  # llvmlite itself may be missing or broken

        check_compiler()
    except Warning:  # the caller has made warnings errors
        raise
    except Exception as error:
        warnings.warn(
            f"compiled kernels cannot run on this machine ({error}), so their slower tensor twins "
            "are used. Set VFEM_KERNELS=0 to choose those without this warning",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


def cpu_kernels_work() -> bool:
    """It is found out at the first call, which warns if they do not."""
    if not _verdict:
        with _LOCK:
            if not _verdict:  # another thread may have been quicker
                _verdict.append(_pass_their_check())
    return _verdict[0]


# What torch.compiler.assume_constant_result does, without importing torch._dynamo.
cpu_kernels_work._dynamo_marked_constant = True  # type: ignore[attr-defined]  # private: see above
