"""Runs the trellis kernels on tensors, and hands frames that underflow to a wider arithmetic."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import NotFinite
from ..limits import llr_limit
from ..simd.jit import Fixed, Kernel, in_threads
from ..simd.lanes import DOUBLE, SINGLE, WIDTH
from ..simd.lines import filled_rows, lines_of
from . import cpu, cpu_gradient, windows
from .graph import graph_of
from .semirings import LogSum, MaxSum, NarrowProbability, Probability, Semiring
from .underflow import NOT_A_NUMBER, UNDERFLOW

_SCRATCH_BYTES = 1 << 27
_CACHE_BYTES = 1 << 19
# A kernel for one trellis takes about a second to compile, which a small job should not wait for.
_UNROLLED_WORK = 1 << 14
_UNROLLED_BRANCHES = 128
_NARROW = NarrowProbability()


def _padded(rows: Any, width: int) -> Tensor:
    """The last is repeated to fill the lanes."""
    return torch.from_numpy(np.pad(rows, (0, -len(rows) % width), "edge"))


class _Batch:
    """Frames `llr` [B, steps, n] with their `prior` [B, k or 0], which may be overlapping views."""

    def __init__(
        self,
        llr: Tensor,
        prior: Tensor,
        table: Tensor,
        *,
        tail: int = 0,
        is_open: Any = None,
        orders: Any = None,
    ) -> None:
        self.llr = lines_of(llr)
        self.table_bytes = table.numpy().tobytes()
        self.is_open = is_open
        self.prior = lines_of(prior) if prior.shape[1] else None
        self.frames, self.steps, self.outputs = llr.shape
        self.states = table.shape[1]
        self.tail = tail
        self.dtype = llr.dtype
        self.orders = orders
        self.status = llr.new_empty(self.frames)

    def exact_rings(self, *, narrow: bool) -> list[Semiring]:
        """From the fastest to the one that takes any input."""
        fits = narrow and self.dtype == torch.float32 and self.states <= _NARROW.most_states
        wide: list[Semiring] = [Probability(), LogSum()]
        return [_NARROW, *wide] if fits else wide

    def _segment(self, step_bytes: int) -> int:
        """The steps whose metrics are held at once."""
        if self.steps * step_bytes <= _CACHE_BYTES:
            return self.steps
        fitting = min(256, _CACHE_BYTES // 2 // step_bytes)
        return max(fitting, WIDTH, math.isqrt(self.steps) // 4) // WIDTH * WIDTH

    def launch(
        self, kernel: Kernel, ring: Semiring, rows: Any, *arguments: Any, whole: bool = False
    ) -> None:
        """On the frames `rows`, or all for None. `whole` keeps each frame in one segment."""
        is_double = ring.kind(DOUBLE if self.dtype == torch.float64 else SINGLE).is_double
        step_bytes = WIDTH * (8 if is_double else 4) * self.states
        segment = self.steps if whole else self._segment(step_bytes)
        held = (2 * segment + self.steps // segment) * step_bytes
        width = WIDTH if held <= _SCRATCH_BYTES else 1
        filled = filled_rows(self.frames, width) if rows is None else _padded(rows, width)
        work = filled.shape[0] * self.steps * self.states
        is_small = 2 * self.states <= _UNROLLED_BRANCHES and type(ring) is not LogSum
        is_worthwhile = self.frames * self.steps * self.states >= _UNROLLED_WORK
        unrolled = is_small and is_worthwhile and width > 1
        graph, ends = graph_of(self.table_bytes, self.outputs, unrolled=unrolled)
        job = cpu.Job(
            ring=ring,
            graph=graph,
            width=Fixed(width),
            llr=self.llr,
            prior=self.prior,
            orders=self.orders,
            steps=self.steps,
            info_steps=self.steps - self.tail,
            segment=segment,
            ends=ends,
            is_open=self.is_open,
            frames=self.frames,
            chosen=filled,
            status=self.status,
            limit=llr_limit(self.dtype),
        )
        in_threads(partial(kernel, job, *arguments), filled.shape[0], width, 8 * work)

    def run(
        self, kernel: Kernel, rings: list[Semiring], *arguments: Any, whole: bool = False
    ) -> bool:
        """Each ring repeats the frames that underflowed. Returns whether any frame holds NaN."""
        status = self.status.numpy()
        rows = None
        for ring in rings:
            self.launch(kernel, ring, rows, *arguments, whole=whole)
            if not np.count_nonzero(status):
                return False
            if not len(rows := np.flatnonzero(status == UNDERFLOW)):
                break
        return bool((status == NOT_A_NUMBER).any())


def _decode(
    batch: _Batch, info: Tensor, extrinsic: Tensor, seams: Any = None, *, max_log: bool
) -> None:
    outputs = (lines_of(info), lines_of(extrinsic))
    wanted = Fixed(extrinsic.shape[2])
    rings = [MaxSum()] if max_log else batch.exact_rings(narrow=True)
    if batch.run(cpu.decode, rings, outputs, wanted, seams):
        raise NotFinite("llr or prior contains NaN")


def forward(
    llr: Tensor, prior: Tensor, table: Tensor, info_bits: int, wanted: int, max_log: bool
) -> tuple[Tensor, Tensor]:
    frames, steps, _ = llr.shape
    info = llr.new_empty(frames, info_bits)
    extrinsic = llr.new_empty(frames, steps, wanted)
    batch = partial(_Batch, tail=steps - info_bits)
    decode = partial(_decode, max_log=max_log)

    def decode_windows(llr: Tensor, prior: Tensor, is_open: Tensor, *outputs: Any) -> None:
        decode(batch(llr, prior, table, is_open=is_open), *outputs)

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
        decode(batch(llr, prior, table), info, extrinsic)
    elif whole:
        rest = info[whole], extrinsic[whole]
        decode(batch(llr[whole], prior[whole], table), *rest)
        info[whole], extrinsic[whole] = rest
    return info, extrinsic


def forward_interleaved(
    llr: Tensor, order: Tensor, table: Tensor, info_bits: int, outputs: int, max_log: bool
) -> tuple[Tensor, Tensor]:
    frames, users, length = llr.shape
    order = order.reshape(-1, llr.shape[-1])
    shape = frames * users, length // outputs, outputs
    info = llr.new_empty(shape[0], info_bits)
    extrinsic = llr.new_empty(shape)
    options: Any = {"tail": shape[1] - info_bits, "orders": (lines_of(order), order.shape[0])}
    batch = _Batch(llr.reshape(shape), info[:, :0], table, **options)
    _decode(batch, info, extrinsic, max_log=max_log)
    return info.view(frames, users, info_bits), extrinsic.view(llr.shape)


def backward(
    llr: Tensor,
    prior: Tensor,
    table: Tensor,
    info_grad: Tensor,
    extrinsic_grad: Tensor,
    max_log: bool,
) -> tuple[Tensor, Tensor]:
    batch = _Batch(llr, prior, table)
    if not extrinsic_grad.detach().numpy().any():  # as when a loss is on the information bits alone
        extrinsic_grad = extrinsic_grad[..., :0]
    results = prior.new_empty(prior.shape), llr.new_empty(llr.shape)
    given = (lines_of(info_grad), lines_of(extrinsic_grad))
    wanted = Fixed(extrinsic_grad.shape[2])
    rings = [MaxSum()] if max_log else batch.exact_rings(narrow=False)
    arguments = given, wanted, [*map(lines_of, results)]
    batch.run(cpu_gradient.differentiate, rings, *arguments, whole=True)
    return results


def total_weight(llr: Tensor, prior: Tensor, table: Tensor, max_log: bool) -> Tensor:
    batch = _Batch(llr, prior, table)
    out = llr.new_empty(len(llr))
    ring = MaxSum() if max_log else LogSum()
    batch.launch(cpu.total_weight, ring, None, out)
    return out
