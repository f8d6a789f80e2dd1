"""Runs the trellis kernels on tensors, and hands frames that underflow to the log domain."""

from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..limits import llr_limit
from ..simd.jit import Array, in_threads
from ..simd.lanes import WIDTH, prototype
from ..simd.tiles import padded
from . import cpu as trellis
from . import cpu_gradient as trellis_gradient
from .semirings import LogSum, MaxSum, Probability

# Float64 holds e^-708. While every step's total weight stays above e^-230, whatever underflowed is
# too small to move an LLR of up to 400.
_LEAST_WEIGHT = 1e-100
_LARGEST_EXACT_LLR = 400.0
_SCRATCH_BYTES = 1 << 27


@lru_cache(maxsize=32)
def _graph(table_bytes: bytes, outputs: int) -> tuple[Any, ...]:
    table = np.frombuffer(table_bytes, np.int64).reshape(5, -1, 2)
    patterns = np.arange(2 << outputs) if outputs < trellis.DENSE_BITS else np.unique(table[1])
    targets, sources = table[0].astype(np.uint32), table[2].astype(np.uint32)
    labels, source_labels = np.searchsorted(patterns, table[[1, 3]]).astype(np.uint32)
    values = (patterns[:, None] >> np.arange(outputs + 1) & 1).astype(np.uint8)
    # A tuple's length is part of its type, so rate 1/2 gets unrolled loops. Others share a kernel.
    spelling = (values, (0, 0, 0) if outputs == 2 else np.zeros(outputs + 1))
    return targets, labels, sources, source_labels, spelling, table[4].T.copy()


def _run(
    entry: Any, inputs: list[Tensor], table: Tensor, info_bits: int, max_log: bool
) -> tuple[Tensor, Tensor]:
    llr = inputs[0]
    frames, steps, outputs = llr.shape
    results = llr.new_empty(frames, info_bits), llr.new_empty(llr.shape)
    health = np.empty((frames, 2, 1))
    arrays = [x.detach().contiguous().flatten(1).numpy()[..., None] for x in (*inputs, *results)]
    graph = _graph(table.numpy().tobytes(), outputs)
    dtype, size = arrays[0].dtype, steps * table.shape[1]
    scratch = 8 * WIDTH * (size + 2 * steps * (outputs + 1)) * (len(inputs) - 1)
    lanes = WIDTH if scratch <= _SCRATCH_BYTES else 1

    def launch(ring: Any, chosen: Array) -> None:
        types = prototype(dtype, lanes), prototype(dtype if max_log else np.float64, lanes)
        places = padded(chosen, np.zeros_like(chosen), lanes)
        run = partial(entry, ring, types, (*arrays, health), graph, llr_limit(llr.dtype), places)
        in_threads(run, places.shape[1], lanes, 8 * size * len(chosen))

    launch(MaxSum() if max_log else Probability(), np.arange(frames))
    if not max_log:
        doubtful = ~(health[:, 0, 0] > _LEAST_WEIGHT)
        if llr.dtype == torch.float64:
            doubtful |= health[:, 1, 0] > _LARGEST_EXACT_LLR
        if doubtful.any():
            launch(LogSum(), np.flatnonzero(doubtful))
    return results


def forward(
    llr: Tensor, prior: Tensor, table: Tensor, info_bits: int, max_log: bool
) -> tuple[Tensor, Tensor]:
    return _run(trellis.decode, [llr, prior], table, info_bits, max_log)


def backward(
    llr: Tensor,
    prior: Tensor,
    table: Tensor,
    info_grad: Tensor,
    extrinsic_grad: Tensor,
    max_log: bool,
) -> tuple[Tensor, Tensor]:
    inputs = [llr, prior, info_grad, extrinsic_grad]
    return _run(trellis_gradient.differentiate, inputs, table, prior.shape[1], max_log)
