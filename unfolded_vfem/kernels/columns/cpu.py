"""tensor.py in one pass over each codeword."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from torch import Tensor

from ..simd.jit import Kernel, in_threads
from ..simd.lanes import within
from ..simd.lines import Lines, lines_of, pieces
from ..simd.memory import Pointer
from ..simd.trace import Int, least, loop, when


def _runs(columns: Pointer, length: Int, nodes: Int) -> Iterator[tuple[Int, Int, int]]:
    """(first, its node, count) of all columns: a vector where they count up, or else one."""
    for first, count in pieces(length):
        is_run = columns.counts_up(first, count) & (least(columns[first], nodes) + count <= nodes)
        with when(is_run):
            yield first, columns[first], count
        with when(~is_run):
            for i in range(count):
                yield first + i, least(columns[first + i], nodes - 1), 1  # even a bad one is safe


@Kernel
def _spread(lines: list[Lines], columns: Pointer, certain: Any, start: Int, stop: Int) -> None:
    llr, nodes, out = lines
    for row in loop(start, stop):
        target = out.row(row)
        for first, count in pieces(out.length):
            target.store(first, nodes.row(row).load(first, count))
        for first, node, count in _runs(columns, llr.length, out.length):
            value = within(llr.row(row).load(first, count), certain)
            target.store(node, target.load(node, count) + value)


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
        target = out.row(row)
        for first, node, count in _runs(columns, out.length, nodes.length):
            target.store(first, nodes.row(row).load(node, count))
        for first, count in pieces(out.length):
            value = target.load(first, count)
            if own is not None:
                value -= within(own.row(row).load(first, count), certain)
            target.store(first, within(value, limit))


def collect(nodes: Tensor, columns: Tensor, own: Tensor | None, *limits: float) -> Tensor:
    out = nodes.new_empty(nodes.shape[0], columns.shape[0])
    lines = [None if tensor is None else lines_of(tensor) for tensor in (nodes, own, out)]
    in_threads(
        partial(_collect, lines, columns.contiguous(), limits), len(out), 1, 10 * out.numel()
    )
    return out
