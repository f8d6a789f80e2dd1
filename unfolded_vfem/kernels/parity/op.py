"""The op that runs a program; tensor.py describes one."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..availability import cpu_kernels_work
from ..library import define_op, lazy
from .tensor import run_tensor

_run_kernel = lazy("parity.cpu:run")


def _run_on_cpu(*arguments: Tensor | list[int]) -> Tensor:
    run: Callable[..., Tensor] = _run_kernel if cpu_kernels_work() else run_tensor
    return run(*arguments)


parity_op = define_op(
    "parity(Tensor bits, Tensor starts, Tensor sources, Tensor outputs, int[] levels) -> Tensor",
    lambda bits, *rest: bits.new_empty(bits.shape[0], rest[2].shape[0], dtype=torch.bool),
    CPU=_run_on_cpu,
    CompositeExplicitAutograd=run_tensor,
)
