"""tensor.py in Triton: one launch a decode, one program a frame, checks across its threads.

A frame's totals and messages stay in global memory, with a barrier wherever threads read each
other's. No two threads ever write to one place, so the results are the same in every run. `frame`
is the pointers (channel, total, messages, scratch) for the program's frame, and `graph` is (edges,
groups, block edges, group count, lifting).
"""

from functools import lru_cache, partial

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..triton_use import launching_for
from .tensor import Options, message_limit

_WIDEST = 512  # checks at a time
# One compiled kernel serves all codes. Triton would make another for each size that is one.
_SIZES = "nodes block_edges group_count lifting iterations iteration_stride edge_stride"


@triton.jit
def _edge(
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
def _strength(t: tl.tensor, min_sum: tl.constexpr) -> tl.tensor:
    """|t| for min-sum, or else the odds exp(-|t|). As in the twin, NaN says nothing."""
    size = tl.where(t == t, tl.abs(t), 0.0)
    if not min_sum:
        size = tl.exp(-size)
    return size


@triton.jit
def _combined(a: tl.tensor, b: tl.tensor, min_sum: tl.constexpr) -> tl.tensor:
    """The strength of the XOR of two bits."""
    if min_sum:
        both = tl.minimum(a, b)
    else:  # a GPU's division is not exact, and an erasure must stay one
        both = tl.where(tl.maximum(a, b) >= 1, 1.0, (a + b) / (1 + a * b))
    return both


@triton.jit
def _update_checks(
    frame: tl.tuple,
    graph: tl.tuple,
    group: tl.tuple,
    checks: tl.tensor,
    knobs: tl.tensor,
    weighting: tl.tuple,
    limit: tl.constexpr,
    min_sum: tl.constexpr,
    layered: tl.constexpr,
    weighted: tl.constexpr,
) -> None:
    """A pass up the edges keeps what those before each say, and one down adds those after it."""
    _, total, messages, scratch = frame
    first, count, degree = group
    width: tl.constexpr = checks.shape[0]
    is_real = checks < count
    kept = scratch + tl.arange(0, width)
    sign = tl.full([width], 1, total.dtype.element_ty)
    certain = _strength(sign * float("inf"), min_sum)
    before = certain
    for d in range(degree):
        nodes, places = _edge(graph, first, checks, degree, d, is_real)
        t = tl.load(total + nodes, is_real, 0.0) - tl.load(messages + places, is_real, 0.0)
        tl.store(kept + 2 * d * width, t)
        tl.store(kept + (2 * d + 1) * width, before)
        before = _combined(before, _strength(t, min_sum), min_sum)
        sign = tl.where(t < 0, -sign, sign)
    tl.debug_barrier()
    scale = tl.load(knobs)
    offset = tl.load(knobs + 1)
    damping = tl.load(knobs + 2)
    after = certain
    for step in range(degree):
        d = degree - 1 - step
        nodes, places = _edge(graph, first, checks, degree, d, is_real)
        t = tl.load(kept + 2 * d * width)
        size = _combined(tl.load(kept + (2 * d + 1) * width), after, min_sum)
        after = _combined(after, _strength(t, min_sum), min_sum)
        if not min_sum:
            size = tl.where(size > 0, -tl.log(tl.where(size > 0, size, 1.0)), limit)
        size = tl.minimum(size, limit)
        new = scale * tl.where(size < offset, 0.0, size - offset) * tl.where(t < 0, -sign, sign)
        if weighted:
            weights, stride = weighting
            new *= tl.load(weights + places * stride, is_real, 0.0)
        new += damping * (tl.load(messages + places, is_real, 0.0) - new)
        tl.store(messages + places, new, is_real)
        if layered:
            tl.store(total + nodes, t + new, is_real)
    tl.debug_barrier()


@triton.jit
def _add_messages(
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
def _group(graph: tl.tuple, index: tl.tensor) -> tl.tuple:
    """Its first block edge, its number of checks, and their degree."""
    entry = graph[1] + 3 * index
    return tl.load(entry), tl.load(entry + 1), tl.load(entry + 2)


@triton.jit
def _fails_a_check(total: tl.tensor, graph: tl.tuple, width: tl.constexpr) -> tl.tensor:
    failures = tl.zeros([width], tl.int32)
    for index in range(graph[3]):
        first, count, degree = _group(graph, index)
        for start in range(0, count, width):
            checks = start + tl.arange(0, width)
            parity = tl.zeros([width], tl.int32)
            for d in range(degree):
                nodes = _edge(graph, first, checks, degree, d, checks < count)[0]
                parity ^= (tl.load(total + nodes, checks < count, 0.0) < 0).to(tl.int32)
            failures |= parity
    tl.debug_barrier()
    return tl.max(failures, 0) > 0


@triton.jit(do_not_specialize=_SIZES.split())
def decode_kernel(
    channel: tl.tensor,
    total: tl.tensor,
    messages: tl.tensor,
    scratch: tl.tensor,
    status: tl.tensor,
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
) -> None:
    """`messages` holds the earlier ones, and gets the new. The strides are those of `weights`."""
    index = tl.program_id(0).to(tl.int64)
    total += index * nodes
    messages += index * block_edges * lifting
    frame = (channel + index * nodes, total, messages, scratch + index * scratch_size)
    graph = (edges, groups, block_edges, group_count, lifting)
    _add_messages(frame, graph, (order, starts), nodes, width)
    done = tl.zeros([], tl.int32)
    fails = done == 0
    while fails & (done < iterations):
        weighting = (weights + done.to(tl.int64) * iteration_stride, edge_stride)
        for number in range(group_count):
            group = _group(graph, number)
            for start in range(0, group[1], width):
                checks = start + tl.arange(0, width)
                _update_checks(
                    frame, graph, group, checks, knobs, weighting, limit, min_sum, layered, weighted
                )
        if not layered:
            _add_messages(frame, graph, (order, starts), nodes, width)
        done += 1
        if early_stop:
            fails = _fails_a_check(total, graph, width)
    if not early_stop:
        fails = _fails_a_check(total, graph, width)
    tl.store(status + 2 * index, tl.where(fails, 0.0, 1.0))
    tl.store(status + 2 * index + 1, done)


@lru_cache(maxsize=64)
def _group_table(groups: tuple[int, ...], lifting: int, device: torch.device) -> Tensor:
    """What `_group` reads. It is kept, since a copy to the device would wait for it."""
    entries = []
    first = 0
    for rows, degree in zip(groups[::2], groups[1::2], strict=True):
        entries.append((first, rows * lifting, degree))
        first += rows * degree
    return torch.tensor(entries, dtype=torch.int32, device=device)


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
    frames, nodes = channel.shape
    lifting = options.lifting
    width = min(_WIDEST, max(32, triton.next_power_of_2(max(options.groups[::2]) * lifting)))
    total = channel.new_empty(frames, nodes)
    messages = channel.new_zeros(frames, edges.shape[1] * lifting)
    if memory.shape[1]:
        messages.copy_(memory)
    scratch = channel.new_empty(frames, 2 * max(options.groups[1::2]) * width)
    status = channel.new_empty(frames, 2)
    columns, order = edges[0].sort(stable=True)
    starts = torch.searchsorted(columns, torch.arange(nodes // lifting + 1, device=edges.device))
    weights = weights.expand(-1, messages.shape[1])
    with launching_for(channel):
        decode_kernel[(frames,)](
            channel.contiguous(),
            total,
            messages,
            scratch,
            status,
            knobs.contiguous(),
            weights if len(weights) else knobs,  # unread, but Triton wants a real address
            edges.int().contiguous(),
            _group_table(tuple(options.groups), lifting, channel.device),
            order.int(),
            starts.int(),
            nodes,
            edges.shape[1],
            len(options.groups) // 2,
            lifting,
            scratch.shape[1],
            options.iterations,
            *weights.stride(),
            limit=message_limit(channel.dtype, min_sum=options.min_sum),
            width=width,
            min_sum=options.min_sum,
            layered=options.layered,
            early_stop=options.early_stop,
            weighted=len(weights) > 0,
            num_warps=min(8, width // 32),
        )
    nothing = partial(channel.new_empty, frames, 0)
    return (
        total,
        messages if options.keeps_messages else nothing(),
        status if options.reports else nothing(),
    )
