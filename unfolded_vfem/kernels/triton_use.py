"""What the Triton kernels share: their check at first use, and the device of their launch."""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from .availability import are_switched_off
from .library import has_values


def passes_check(
    name: str,
    check: Callable[[torch.device], None],
    verdicts: dict[torch.device, bool],
    device: torch.device,
) -> bool:
    """Run `check` at a kernel's first use on a device, and warn once if it raises."""
    if are_switched_off():
        return False
    if device not in verdicts:
        try:
            # A new thread has none of the caller's modes, such as a checkpoint's tensor hooks.
            with ThreadPoolExecutor(1) as pool:
                pool.submit(check, device).result()
            verdicts[device] = True
        except Exception as error:  # a missing package, driver or compiler can raise anything
            verdicts[device] = False
            message = f"the Triton {name} is not used on {device}, its tensor twin is: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
    return verdicts[device]


def has_no_device(tensor: Tensor) -> bool:
    """Whether it is fake, and stands for no real one on whose device a check could run."""
    return not (has_values(tensor) or torch.compiler.is_compiling() or torch.jit.is_tracing())


def launching_for(tensor: Tensor) -> AbstractContextManager[object]:
    """Triton launches on the current device, wherever the tensors are."""
    import triton

    if tensor.is_cpu and not triton.knobs.runtime.interpret:
        raise ValueError("backend 'triton' needs CUDA tensors, or TRITON_INTERPRET=1 before import")
    return torch.cuda.device(tensor.device if tensor.is_cuda else -1)
