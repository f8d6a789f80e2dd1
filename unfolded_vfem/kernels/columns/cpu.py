"""tensor.py in one pass over each codeword."""

from functools import partial
from typing import Any

from torch import Tensor

from ..simd.jit import Kernel, in_threads
from ..simd.lanes import Lanes, clamp
from ..simd.lines import Lines, lines_of, pieces
from ..simd.memory import Pointer
from ..simd.trace import Int, least, loop


def _row(lines: Lines, row: Int) -> Pointer:
    return lines.data + row * lines.stride


def _within(value: Lanes, limit: Any) -> Lanes:
    return clamp(value, -value.kind(limit), limit)


@Kernel
def _spread(lines: list[Lines], columns: Pointer, certain: Any, start: Int, stop: Int) -> None:
    llr, nodes, out = lines
    for row in loop(start, stop):
        target = _row(out, row)
        for first, count in pieces(out.length):
            target.store(first, _row(nodes, row).load(first, count))
        for first, count in pieces(llr.length):
            for i in range(count):
                place = least(columns[first + i], out.length - 1)  # even a bad one is safe
                value = _within(_row(llr, row).load(first + i, 1), certain)
                target.store(place, target.load(place, 1) + value)


def spread(llr: Tensor, columns: Tensor, nodes: Tensor, certain: float) -> Tensor:
    out = llr.new_empty(llr.shape[0], nodes.shape[-1])
    lines = [lines_of(tensor) for tensor in (llr, nodes.expand_as(out), out)]
    in_threads(
        partial(_spread, lines, columns.contiguous(), certain), len(out), 1, 10 * llr.numel()
    )
    return out


@Kernel
def _collect(lines: Any, columns: Pointer, limits: Any, start: Int, stop: Int) -> None:
    nodes, own, out = lines
    certain, limit = limits
    for row in loop(start, stop):
        target = _row(out, row)
        for first, count in pieces(out.length):
            for i in range(count):
                target[first + i] = _row(nodes, row)[least(columns[first + i], nodes.length - 1)]
        for first, count in pieces(out.length):
            value = target.load(first, count)
            if own is not None:
                value -= _within(_row(own, row).load(first, count), certain)
            target.store(first, _within(value, limit))


def collect(nodes: Tensor, columns: Tensor, own: Tensor | None, *limits: float) -> Tensor:
    out = nodes.new_empty(nodes.shape[0], columns.shape[0])
    lines = [None if tensor is None else lines_of(tensor) for tensor in (nodes, own, out)]
    in_threads(
        partial(_collect, lines, columns.contiguous(), limits), len(out), 1, 10 * out.numel()
    )
    return out
