"""The choice between the kernel and tensor.py."""

import torch
from torch import Tensor

from ..library import lazy, runs_untaped
from . import tensor
from .tensor import Divisor

_kernel = lazy("crc.cpu:holds")


def holds(divisor: Divisor, llr: Tensor) -> Tensor:
    llr = llr.detach()
    is_fast = llr.dtype in (torch.float32, torch.float64) and runs_untaped("auto", llr)
    return (_kernel if is_fast else tensor.holds)(divisor, llr)
