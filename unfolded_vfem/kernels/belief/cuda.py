"""tensor.py in Triton: one launch a decode, one program a frame, checks across its threads.

A frame's totals and messages stay in global memory, with a barrier wherever threads read each
other's. No two threads ever write to one place, so the results are the same in every run. `frame`
is the pointers (channel, total, messages, scratch) for the program's frame, and `graph` is (edges,
groups, block edges, group count, lifting). A `tape` has each message's input and old value.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..triton_use import launching_for
from .tensor import Options, message_limit

_WIDEST = 512  # checks at a time
# One compiled kernel serves all codes. Triton would make another for each size that is one.
SIZES = "nodes block_edges group_count lifting iterations iteration_stride edge_stride"


@triton.jit
def edge_of(
    graph: tl.tuple,
    first: tl.tensor,
    checks: tl.tensor,
    degree: tl.tensor,
    d: tl.tensor,
    is_real: tl.tensor,
) -> tl.tuple:
    """The nodes and the messages' places, on edge `d` of the checks of a group from `first` on."""
    edges, _, block_edges, _, lifting = graph
    block_edge = first + checks // lifting * degree + d
    column = tl.load(edges + block_edge, mask=is_real, other=0)
    shift = tl.load(edges + block_edges + block_edge, mask=is_real, other=0)
    row = checks % lifting
    return column * lifting + (row + shift) % lifting, block_edge * lifting + row


@triton.jit
def strength_of(t: tl.tensor, min_sum: tl.constexpr) -> tl.tensor:
    """|t| for min-sum, or else the odds exp(-|t|). As in the twin, NaN says nothing."""
    size = tl.where(t == t, tl.abs(t), 0.0)
    if not min_sum:
        size = tl.exp(-size)
    return size


@triton.jit
def combined(a: tl.tensor, b: tl.tensor, min_sum: tl.constexpr) -> tl.tensor:
    """The strength of the XOR of two bits."""
    if min_sum:
        both = tl.minimum(a, b)
    else:  # a GPU's division is not exact, and an erasure must stay one
        both = tl.where(tl.maximum(a, b) >= 1, 1.0, (a + b) / (1 + a * b))
    return both


@triton.jit
def size_of(strength: tl.tensor, limit: tl.constexpr, min_sum: tl.constexpr) -> tl.tensor:
    """The reverse of `strength_of`, up to the limit."""
    if not min_sum:
        strength = tl.where(strength > 0, -tl.log(tl.where(strength > 0, strength, 1.0)), limit)
    return tl.minimum(strength, limit)


@triton.jit
def _update_checks(
    frame: tl.tuple,
    graph: tl.tuple,
    group: tl.tuple,
    checks: tl.tensor,
    knobs: tl.tensor,
    weighting: tl.tuple,
    tape: tl.tensor,
    limit: tl.constexpr,
    min_sum: tl.constexpr,
    layered: tl.constexpr,
    weighted: tl.constexpr,
    taped: tl.constexpr,
) -> None:
    """A pass up the edges keeps what those before each say, and one down adds those after it."""
    _, total, messages, scratch = frame
    first, count, degree = group
    width: tl.constexpr = checks.shape[0]
    is_real = checks < count
    kept = scratch + tl.arange(0, width)
    sign = tl.full([width], 1, total.dtype.element_ty)
    certain = strength_of(sign * float("inf"), min_sum)
    before = certain
    for d in range(degree):
        nodes, places = edge_of(graph, first, checks, degree, d, is_real)
        t = tl.load(total + nodes, is_real, 0.0) - tl.load(messages + places, is_real, 0.0)
        tl.store(kept + 2 * d * width, t)
        tl.store(kept + (2 * d + 1) * width, before)
        before = combined(before, strength_of(t, min_sum), min_sum)
        sign = tl.where(t < 0, -sign, sign)
    tl.debug_barrier()
    scale = tl.load(knobs)
    offset = tl.load(knobs + 1)
    damping = tl.load(knobs + 2)
    after = certain
    for step in range(degree):
        d = degree - 1 - step
        nodes, places = edge_of(graph, first, checks, degree, d, is_real)
        t = tl.load(kept + 2 * d * width)
        size = combined(tl.load(kept + (2 * d + 1) * width), after, min_sum)
        after = combined(after, strength_of(t, min_sum), min_sum)
        size = size_of(size, limit, min_sum)
        new = scale * tl.where(size < offset, 0.0, size - offset) * tl.where(t < 0, -sign, sign)
        if weighted:
            weights, stride = weighting
            new *= tl.load(weights + places * stride, is_real, 0.0)
        old = tl.load(messages + places, is_real, 0.0)
        if taped:
            tl.store(tape + 2 * places, t, is_real)
            tl.store(tape + 2 * places + 1, old, is_real)
        new += damping * (old - new)
        tl.store(messages + places, new, is_real)
        if layered:
            tl.store(total + nodes, t + new, is_real)
    tl.debug_barrier()


@triton.jit
def add_messages(
    frame: tl.tuple, graph: tl.tuple, by_column: tl.tuple, nodes: tl.tensor, width: tl.constexpr
) -> None:
    """total = channel + a node's messages. Each node fetches its own, in the order of the rows."""
    channel, total, messages, _ = frame
    edges, _, block_edges, _, lifting = graph
    order, starts = by_column
    for start in range(0, nodes, width):
        node = start + tl.arange(0, width)
        is_real = node < nodes
        first = tl.load(starts + node // lifting, is_real, 0)
        degree = tl.load(starts + node // lifting + 1, is_real, 0) - first
        value = tl.load(channel + node, is_real, 0.0)
        for d in range(tl.max(degree, 0)):
            block_edge = tl.load(order + first + d, d < degree, 0)
            row = (node + lifting - tl.load(edges + block_edges + block_edge)) % lifting
            value += tl.load(messages + block_edge * lifting + row, d < degree, 0.0)
        tl.store(total + node, value, is_real)
    tl.debug_barrier()


@triton.jit
def group_of(graph: tl.tuple, index: tl.tensor) -> tl.tuple:
    """Its first block edge, its number of checks, and their degree."""
    entry = graph[1] + 3 * index
    return tl.load(entry), tl.load(entry + 1), tl.load(entry + 2)


@triton.jit
def _fails_a_check(total: tl.tensor, graph: tl.tuple, width: tl.constexpr) -> tl.tensor:
    failures = tl.zeros([width], tl.int32)
    for index in range(graph[3]):
        first, count, degree = group_of(graph, index)
        for start in range(0, count, width):
            checks = start + tl.arange(0, width)
            parity = tl.zeros([width], tl.int32)
            for d in range(degree):
                nodes = edge_of(graph, first, checks, degree, d, checks < count)[0]
                parity ^= (tl.load(total + nodes, checks < count, 0.0) < 0).to(tl.int32)
            failures |= parity
    tl.debug_barrier()
    return tl.max(failures, 0) > 0


@triton.jit(do_not_specialize=SIZES.split())
def decode_kernel(
    channel: tl.tensor,
    total: tl.tensor,
    messages: tl.tensor,
    scratch: tl.tensor,
    status: tl.tensor,
    tape: tl.tensor,
    knobs: tl.tensor,
    weights: tl.tensor,
    edges: tl.tensor,
    groups: tl.tensor,
    order: tl.tensor,
    starts: tl.tensor,
    nodes: tl.tensor,
    block_edges: tl.tensor,
    group_count: tl.tensor,
    lifting: tl.tensor,
    scratch_size: tl.tensor,
    iterations: tl.tensor,
    iteration_stride: tl.tensor,
    edge_stride: tl.tensor,
    limit: tl.constexpr,
    width: tl.constexpr,
    min_sum: tl.constexpr,
    layered: tl.constexpr,
    early_stop: tl.constexpr,
    weighted: tl.constexpr,
    taped: tl.constexpr,
) -> None:
    """`messages` holds the earlier ones, and gets the new. The strides are those of `weights`."""
    index = tl.program_id(0).to(tl.int64)
    total += index * nodes
    messages += index * block_edges * lifting
    frame = (channel + index * nodes, total, messages, scratch + index * scratch_size)
    graph = (edges, groups, block_edges, group_count, lifting)
    add_messages(frame, graph, (order, starts), nodes, width)
    done = tl.zeros([], tl.int32)
    fails = done == 0
    while fails & (done < iterations):
        weighting = (weights + done.to(tl.int64) * iteration_stride, edge_stride)
        own_tape = tape + (index * iterations + done) * 2 * block_edges * lifting
        for number in range(group_count):
            group = group_of(graph, number)
            for start in range(0, group[1], width):
                checks = start + tl.arange(0, width)
                _update_checks(
                    frame,
                    graph,
                    group,
                    checks,
                    knobs,
                    weighting,
                    own_tape,
                    limit,
                    min_sum,
                    layered,
                    weighted,
                    taped,
                )
        if not layered:
            add_messages(frame, graph, (order, starts), nodes, width)
        done += 1
        if early_stop:
            fails = _fails_a_check(total, graph, width)
    if not early_stop:
        fails = _fails_a_check(total, graph, width)
    tl.store(status + 2 * index, tl.where(fails, 0.0, 1.0))
    tl.store(status + 2 * index + 1, done)


@lru_cache(maxsize=64)
def _group_table(groups: tuple[int, ...], lifting: int, device: torch.device) -> Tensor:
    """What `group_of` reads. It is kept, since a copy to the device would wait for it."""
    entries = []
    first = 0
    for rows, degree in zip(groups[::2], groups[1::2], strict=True):
        entries.append((first, rows * lifting, degree))
        first += rows * degree
    return torch.tensor(entries, dtype=torch.int32, device=device)


class Job(NamedTuple):
    """The arguments of `tensor.decode`."""

    channel: Tensor
    memory: Tensor
    knobs: Tensor
    weights: Tensor
    edges: Tensor
    options: Options

    @property
    def width(self) -> int:
        checks = max(self.options.groups[::2]) * self.options.lifting
        return min(_WIDEST, max(32, triton.next_power_of_2(checks)))

    @property
    def message_count(self) -> int:
        return self.edges.shape[1] * self.options.lifting

    def scratch(self, values_an_edge: int) -> Tensor:
        size = values_an_edge * max(self.options.groups[1::2]) * self.width
        return self.channel.new_empty(len(self.channel), size)

    def launch(self, kernel: triton.JITFunction, scratch: Tensor, **own: object) -> None:
        """With the arguments that both kernels have, and its `own`."""
        channel, _, knobs, weights, edges, options = self
        frames, nodes = channel.shape
        columns, order = edges[0].sort(stable=True)
        every_column = torch.arange(nodes // options.lifting + 1, device=edges.device)
        weights = weights.expand(-1, self.message_count)
        with launching_for(channel):
            kernel[(frames,)](
                **own,
                scratch=scratch,
                knobs=knobs.contiguous(),
                weights=weights if len(weights) else knobs,  # unread, but Triton wants an address
                edges=edges.int().contiguous(),
                groups=_group_table(tuple(options.groups), options.lifting, channel.device),
                order=order.int(),
                starts=torch.searchsorted(columns, every_column).int(),
                nodes=nodes,
                block_edges=edges.shape[1],
                group_count=len(options.groups) // 2,
                lifting=options.lifting,
                scratch_size=scratch.shape[1],
                iterations=options.iterations,
                iteration_stride=weights.stride(0),
                edge_stride=weights.stride(1),
                limit=message_limit(channel.dtype, min_sum=options.min_sum),
                width=self.width,
                min_sum=options.min_sum,
                layered=options.layered,
                weighted=len(weights) > 0,
                num_warps=min(8, self.width // 32),
            )

    def decode(self, tape: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The totals, the messages and the status. A `tape` is [B, iterations, messages, 2]."""
        channel = self.channel
        total = channel.new_empty(channel.shape)
        messages = channel.new_zeros(len(channel), self.message_count)
        if self.memory.shape[1]:
            messages.copy_(self.memory)
        status = channel.new_empty(len(channel), 2)
        self.launch(
            decode_kernel,
            self.scratch(2),
            channel=channel.contiguous(),
            total=total,
            messages=messages,
            status=status,
            tape=status if tape is None else tape,
            early_stop=self.options.early_stop,
            taped=tape is not None,
        )
        return total, messages, status


def forward(
    channel: Tensor,
    memory: Tensor,
    knobs: Tensor,
    weights: Tensor,
    edges: Tensor,
    *settings: object,
) -> tuple[Tensor, Tensor, Tensor]:
    """`tensor.decode`."""
    options = Options._make(settings)
    total, messages, status = Job(channel, memory, knobs, weights, edges, options).decode()
    nothing = partial(channel.new_empty, len(channel), 0)
    return (
        total,
        messages if options.keeps_messages else nothing(),
        status if options.reports else nothing(),
    )
