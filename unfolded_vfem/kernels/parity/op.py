"""The op that runs a program; tensor.py describes one."""

import torch

from ..library import define_op, lazy
from .tensor import run_tensor

parity_op = define_op(
    "parity(Tensor bits, Tensor starts, Tensor sources, Tensor outputs, int[] levels) -> Tensor",
    lambda bits, *rest: bits.new_empty(bits.shape[0], rest[2].shape[0], dtype=torch.bool),
    CPU=lazy("parity.cpu:run"),
    CompositeExplicitAutograd=run_tensor,
)
