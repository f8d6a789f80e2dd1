"""The backward pass of cuda.py. It decodes again with a tape, and then takes the iterations back.

`frame` is the pointers (to_total, to_messages, to_inputs, scratch): the gradients of the totals,
of the messages and, under flooding, of the checks' inputs.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import limits
from .cuda import SIZES, Job, add_messages, combined, edge_of, group_of, size_of, strength_of
from .tensor import Options, nodes_of

_MOST_TAPED = 1 << 27  # values at a time
_OFFSET_STEP = tl.constexpr(limits.OFFSET_STEP)
_SLOTS = tl.constexpr(4)  # of scratch for each edge


@triton.jit
def _slopes(early: tl.tensor, late: tl.tensor, min_sum: tl.constexpr) -> tl.tuple:
    """The derivatives of `combined`. Of equal sizes, the earlier edge's counts as the least."""
    if min_sum:
        of_early = (early <= late).to(early.dtype)
        of_late = 1 - of_early
    else:
        square = (1 + early * late) * (1 + early * late)
        of_early = (1 - late * late) / square
        of_late = (1 - early * early) / square
    return of_early, of_late


@triton.jit
def _keep_befores(
    kept: tl.tensor,
    graph: tl.tuple,
    group: tl.tuple,
    checks: tl.tensor,
    tape: tl.tensor,
    min_sum: tl.constexpr,
) -> tl.tensor:
    """What the edges before each say, into its first slot. Returns the product of all signs."""
    first, count, degree = group
    width: tl.constexpr = checks.shape[0]
    sign = tl.full([width], 1, tape.dtype.element_ty)
    before = strength_of(sign * float("inf"), min_sum)
    for d in range(degree):
        places = edge_of(graph, first, checks, degree, d, checks < count)[1]
        t = tl.load(tape + 2 * places, checks < count, 0.0)
        tl.store(kept + _SLOTS * d * width, before)
        before = combined(before, strength_of(t, min_sum), min_sum)
        sign = tl.where(t < 0, -sign, sign)
    tl.debug_barrier()
    return sign


@triton.jit
def _pull_outputs(
    frame: tl.tuple,
    graph: tl.tuple,
    group: tl.tuple,
    checks: tl.tensor,
    knobs: tl.tensor,
    weighting: tl.tuple,
    tape: tl.tensor,
    limit: tl.constexpr,
    min_sum: tl.constexpr,
    weighted: tl.constexpr,
) -> tl.tuple:
    """Down the edges, to the strengths through what lies before each. Returns the knobs' shares.

    An edge's other slots get what lies after it, the gradient of that, and its strength's so far.
    """
    to_total, to_messages, _, scratch = frame
    first, count, degree = group
    width: tl.constexpr = checks.shape[0]
    is_real = checks < count
    kept = scratch + tl.arange(0, width)
    all_signs = _keep_befores(kept, graph, group, checks, tape, min_sum)
    scale = tl.load(knobs)
    offset = tl.load(knobs + 1)
    damping = tl.load(knobs + 2)
    after = strength_of(all_signs * float("inf"), min_sum)
    to_before = tl.zeros_like(after)
    to_scale = tl.zeros_like(after)
    to_offset = tl.zeros_like(after)
    to_damping = tl.zeros_like(after)
    for step in range(degree):
        d = degree - 1 - step
        nodes, places = edge_of(graph, first, checks, degree, d, is_real)
        t = tl.load(tape + 2 * places, is_real, 0.0)
        own = strength_of(t, min_sum)
        before = tl.load(kept + _SLOTS * d * width)
        others = combined(before, after, min_sum)
        size = size_of(others, limit, min_sum)
        sign = tl.where(t < 0, -all_signs, all_signs)
        shrunk = tl.where(size < offset, 0.0, size - offset) * sign
        given = tl.load(to_messages + places, is_real, 0.0) + tl.load(
            to_total + nodes, is_real, 0.0
        )
        tl.store(to_messages + places, given * damping, is_real)
        to_new = given * (1 - damping)
        if weighted:
            weights, stride, to_weights = weighting
            weight = tl.load(weights + places * stride, is_real, 0.0)
            tl.store(to_weights + places, to_new * shrunk * scale, is_real)
        else:
            weight = 1.0
        to_scale += to_new * shrunk * weight
        to_damping += given * (
            tl.load(tape + 2 * places + 1, is_real, 0.0) - shrunk * scale * weight
        )
        to_size = tl.where(size < offset, 0.0, to_new * scale * weight * sign)
        to_offset -= to_size * tl.minimum(size / _OFFSET_STEP, 1.0)
        to_others = tl.where(size < limit, to_size, 0.0)
        if not min_sum:
            to_others = -to_others / tl.where(size < limit, others, 1.0)
        of_before, of_after = _slopes(before, after, min_sum)
        onwards, of_own = _slopes(before, own, min_sum)
        tl.store(kept + (_SLOTS * d + 1) * width, after)
        tl.store(kept + (_SLOTS * d + 2) * width, to_others * of_after)
        tl.store(kept + (_SLOTS * d + 3) * width, to_before * of_own)
        to_before = to_others * of_before + to_before * onwards
        after = combined(after, own, min_sum)
    tl.debug_barrier()
    return to_scale, to_offset, to_damping


@triton.jit
def _push_inputs(
    frame: tl.tuple,
    graph: tl.tuple,
    group: tl.tuple,
    checks: tl.tensor,
    tape: tl.tensor,
    min_sum: tl.constexpr,
    layered: tl.constexpr,
) -> None:
    """Up the edges, through what lies after each, and on to the totals and the old messages."""
    to_total, to_messages, to_inputs, scratch = frame
    first, count, degree = group
    width: tl.constexpr = checks.shape[0]
    is_real = checks < count
    kept = scratch + tl.arange(0, width)
    to_after = tl.zeros([width], tape.dtype.element_ty)
    for d in range(degree):
        nodes, places = edge_of(graph, first, checks, degree, d, is_real)
        t = tl.load(tape + 2 * places, is_real, 0.0)
        own = strength_of(t, min_sum)
        of_own, onwards = _slopes(own, tl.load(kept + (_SLOTS * d + 1) * width), min_sum)
        to_size = tl.load(kept + (_SLOTS * d + 3) * width) + to_after * of_own
        to_after = tl.load(kept + (_SLOTS * d + 2) * width) + to_after * onwards
        if not min_sum:
            to_size *= -own
        to_input = tl.where(t < 0, -to_size, to_size)
        if layered:
            to_input += tl.load(to_total + nodes, is_real, 0.0)
            tl.store(to_total + nodes, to_input, is_real)
        else:
            tl.store(to_inputs + places, to_input, is_real)
        rest = tl.load(to_messages + places, is_real, 0.0) - to_input
        tl.store(to_messages + places, rest, is_real)
    tl.debug_barrier()


@triton.jit
def _add_to(target: tl.tensor, source: tl.tensor, count: tl.tensor, width: tl.constexpr) -> None:
    for start in range(0, count, width):
        at = start + tl.arange(0, width)
        both = tl.load(target + at, at < count, 0.0) + tl.load(source + at, at < count, 0.0)
        tl.store(target + at, both, at < count)
    tl.debug_barrier()


@triton.jit(do_not_specialize=SIZES.split())
def gradient_kernel(
    tape: tl.tensor,
    status: tl.tensor,
    zeros: tl.tensor,
    to_total: tl.tensor,
    to_messages: tl.tensor,
    to_inputs: tl.tensor,
    to_channel: tl.tensor,
    to_knobs: tl.tensor,
    to_weights: tl.tensor,
    scratch: tl.tensor,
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
    weighted: tl.constexpr,
) -> None:
    """`to_total` and `to_messages` go from the last iteration's back to before the first."""
    index = tl.program_id(0).to(tl.int64)
    messages = block_edges * lifting
    to_total += index * nodes
    to_inputs += index * messages
    frame = (to_total, to_messages + index * messages, to_inputs, scratch + index * scratch_size)
    graph = (edges, groups, block_edges, group_count, lifting)
    to_scale = tl.zeros([width], tape.dtype.element_ty)
    to_offset = tl.zeros_like(to_scale)
    to_damping = tl.zeros_like(to_scale)
    done = tl.load(status + 2 * index + 1).to(tl.int32)
    for step in range(done):
        iteration = (done - 1 - step).to(tl.int64)
        first = (index * iterations + iteration) * messages
        own_tape = tape + 2 * first
        weighting = (weights + iteration * iteration_stride, edge_stride, to_weights + first)
        for number in range(group_count):
            group = group_of(graph, group_count - 1 - number)
            for start in range(0, group[1], width):
                checks = start + tl.arange(0, width)
                shares = _pull_outputs(
                    frame,
                    graph,
                    group,
                    checks,
                    knobs,
                    weighting,
                    own_tape,
                    limit,
                    min_sum,
                    weighted,
                )
                _push_inputs(frame, graph, group, checks, own_tape, min_sum, layered)
                to_scale += shares[0]
                to_offset += shares[1]
                to_damping += shares[2]
        if not layered:
            _add_to(to_channel + index * nodes, to_total, nodes, width)
            sums = (zeros, to_total, to_inputs, scratch)
            add_messages(sums, graph, (order, starts), nodes, width)
    tl.store(to_knobs + 3 * index, tl.sum(to_scale, 0))
    tl.store(to_knobs + 3 * index + 1, tl.sum(to_offset, 0))
    tl.store(to_knobs + 3 * index + 2, tl.sum(to_damping, 0))


def _of_frames(job: Job, total_grad: Tensor, message_grad: Tensor) -> tuple[Tensor, ...]:
    channel, memory, _, weights, edges, options = job
    frames, nodes = channel.shape
    tape = channel.new_empty(frames, options.iterations, job.message_count, 2)
    *_, status = job.decode(tape)
    to_total = total_grad.clone(memory_format=torch.contiguous_format)
    to_messages = channel.new_zeros(frames, job.message_count)
    if message_grad.shape[1]:
        to_messages.copy_(message_grad)
    to_channel = channel.new_zeros(frames, nodes)
    to_knobs = channel.new_empty(frames, 3)
    to_weights = channel.new_zeros(frames, len(weights), job.message_count)
    job.launch(
        gradient_kernel,
        job.scratch(_SLOTS.value),
        tape=tape,
        status=status,
        zeros=channel.new_zeros(nodes),
        to_total=to_total,
        to_messages=to_messages,
        to_inputs=torch.empty_like(to_messages),
        to_channel=to_channel,
        to_knobs=to_knobs,
        to_weights=to_weights if len(weights) else to_knobs,  # unwritten
    )
    to_memory = to_messages[:, :0]
    if memory.shape[1]:  # the first totals hold it too
        to_memory = to_messages + to_total.index_select(1, nodes_of(edges, options.lifting))
    return to_channel + to_total, to_memory, to_knobs.sum(0), to_weights.sum(0)


def backward(*arguments: Any) -> tuple[Tensor, ...]:
    channel, memory, knobs, weights, edges, *given = arguments[:7]
    job = Job(channel, memory, knobs, weights, edges, Options._make(arguments[7:]))
    at_once = max(1, _MOST_TAPED // (2 * job.options.iterations * job.message_count))
    parts = zip(*(rows.split(at_once) for rows in (channel, memory, *given)), strict=True)
    found = [
        _of_frames(job._replace(channel=own, memory=earlier), *gradients)
        for own, earlier, *gradients in parts
    ]
    to_channel, to_memory, to_knobs, to_weights = zip(*found, strict=True)
    of_weights = torch.stack(to_weights).sum(0).sum_to_size(weights.shape)
    return torch.cat(to_channel), torch.cat(to_memory), torch.stack(to_knobs).sum(0), of_weights
