"""Runs the trellis kernels on tensors, and hands frames that underflow to the log domain."""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import NotFinite
from ..limits import llr_limit
from ..simd.jit import Fixed, Kernel, in_threads
from ..simd.lanes import WIDTH
from ..simd.lines import lines_of
from . import cpu, cpu_gradient, windows
from .graph import graph_of
from .semirings import LogSum, MaxSum, Probability, Semiring

_SCRATCH_BYTES = 1 << 27
_CACHE_BYTES = 1 << 19
# A kernel for one trellis takes about a second to compile, which a small job should not wait for.
_UNROLLED_WORK, _UNROLLED_BRANCHES = 1 << 15, 128


def _padded(rows: Any, width: int) -> Tensor:
    """The last is repeated to fill the lanes."""
    return torch.from_numpy(np.pad(rows, (0, -len(rows) % width), "edge") if len(rows) else rows)


@lru_cache(maxsize=8)
def _filled(frames: int, width: int) -> Tensor:
    return _padded(np.arange(frames), width)


class _Batch:
    """Frames `llr` [B, steps, n] with their `prior` [B, k or 0], which may be overlapping views."""

    def __init__(
        self, llr: Tensor, prior: Tensor, table: Tensor, *, max_log: bool, is_open: Any = None
    ) -> None:
        self.llr, self.table, self.max_log, self.is_open = llr, table.contiguous(), max_log, is_open
        self.prior = lines_of(prior) if prior.shape[1] else None
        self.frames, self.steps, self.outputs = llr.shape
        self.states = table.shape[1]
        self.status = llr.new_zeros(self.frames)
        self.step_bytes = WIDTH * (llr.itemsize if max_log else 8) * self.states

    def segment(self) -> int:
        """The steps whose metrics are held at once."""
        if self.steps * self.step_bytes <= _CACHE_BYTES:
            return self.steps
        fitting = min(256, _CACHE_BYTES // 2 // self.step_bytes)
        return max(fitting, WIDTH, math.isqrt(self.steps) // 4) // WIDTH * WIDTH

    def launch(
        self, kernel: Kernel, ring: Semiring, rows: Any, segment: int, *arguments: Any
    ) -> None:
        """On the frames `rows`, or all for None."""
        held = (2 * segment + self.steps // segment) * self.step_bytes
        width = WIDTH if held <= _SCRATCH_BYTES else 1
        filled = _filled(self.frames, width) if rows is None else _padded(rows, width)
        work = (self.frames if rows is None else len(rows)) * self.steps * self.states
        is_small = 2 * self.states <= _UNROLLED_BRANCHES and type(ring) is not LogSum
        unrolled = is_small and work >= _UNROLLED_WORK and width > 1
        graph, ends = graph_of(self.table.numpy().tobytes(), self.outputs, unrolled=unrolled)
        job = cpu.Job(
            ring=ring,
            graph=graph,
            width=Fixed(width),
            llr=lines_of(self.llr),
            prior=self.prior,
            steps=self.steps,
            segment=segment,
            ends=ends,
            is_open=self.is_open,
            frames=self.frames,
            chosen=filled,
            status=self.status,
            limit=llr_limit(self.llr.dtype),
        )
        in_threads(partial(kernel, job, *arguments), filled.shape[0], width, 8 * work)

    def run(self, kernel: Kernel, segment: int, *arguments: Any) -> bool:
        """Returns whether any frame holds NaN."""
        self.launch(kernel, MaxSum() if self.max_log else Probability(), None, segment, *arguments)
        status = self.status.numpy()
        if not np.count_nonzero(status):
            return False
        if len(doubtful := np.flatnonzero(status == cpu.UNDERFLOW)):
            self.launch(kernel, LogSum(), doubtful, segment, *arguments)
        return bool((status == cpu.NOT_A_NUMBER).any())


def _decode(batch: _Batch, info: Tensor, extrinsic: Tensor, seams: Any = None) -> None:
    outputs, wanted = (lines_of(info), lines_of(extrinsic)), Fixed(extrinsic.shape[2])
    if batch.run(cpu.decode, batch.segment(), outputs, wanted, seams):
        raise NotFinite("llr or prior contains NaN")


def forward(
    llr: Tensor, prior: Tensor, table: Tensor, info_bits: int, wanted: int, max_log: bool
) -> tuple[Tensor, Tensor]:
    frames, steps, _ = llr.shape
    info, extrinsic = llr.new_empty(frames, info_bits), llr.new_empty(frames, steps, wanted)

    def decode_windows(llr: Tensor, prior: Tensor, is_open: Tensor, *outputs: Any) -> None:
        _decode(_Batch(llr, prior, table, max_log=max_log, is_open=is_open), *outputs)

    whole: Any = range(frames)
    if windows.are_worthwhile(frames, steps, table):
        whole = [
            frame
            for frame in whole
            if not windows.decode(
                decode_windows, table, (llr[frame], prior[frame]), (info[frame], extrinsic[frame])
            )
        ]
    if len(whole) == frames:
        _decode(_Batch(llr, prior, table, max_log=max_log), info, extrinsic)
    elif whole:
        rest = info[whole], extrinsic[whole]
        _decode(_Batch(llr[whole], prior[whole], table, max_log=max_log), *rest)
        info[whole], extrinsic[whole] = rest
    return info, extrinsic


def backward(
    llr: Tensor,
    prior: Tensor,
    table: Tensor,
    info_grad: Tensor,
    extrinsic_grad: Tensor,
    max_log: bool,
) -> tuple[Tensor, Tensor]:
    batch = _Batch(llr, prior, table, max_log=max_log)
    if not extrinsic_grad.detach().numpy().any():  # as when a loss is on the information bits alone
        extrinsic_grad = extrinsic_grad[..., :0]
    results = prior.new_empty(prior.shape), llr.new_empty(llr.shape)
    given, wanted = (lines_of(info_grad), lines_of(extrinsic_grad)), Fixed(extrinsic_grad.shape[2])
    batch.run(cpu_gradient.differentiate, batch.steps, given, wanted, [*map(lines_of, results)])
    return results


def total_weight(llr: Tensor, prior: Tensor, table: Tensor, max_log: bool) -> Tensor:
    batch, out = _Batch(llr, prior, table, max_log=max_log), llr.new_empty(len(llr))
    ring = MaxSum() if max_log else LogSum()
    batch.launch(cpu.total_weight, ring, None, min(256, batch.steps), out)
    return out
