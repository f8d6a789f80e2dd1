"""Belief propagation in plain torch, for any device and as the kernel's reference.

The matrix is made of Z by Z blocks, with Z = 1 for one without structure. `edges` [2, E] has the
column and the cyclic shift of each nonzero block, row after row. `groups` lists (rows, degree) for
runs of block rows that are updated together. `channel` is [B, V], the checks' messages are [B, E
Z], or [B, 0] for none, and `knobs` is (scale, offset, damping). `weights` has a row for each
iteration, or none. A row has one weight for all messages, or one for each. Each iteration sets

    t = total - message,    r = rule(the others' t),
    new = weight scale sign(r) max(|r| - offset, 0),    message = new + damping (message - new),

and `total` is the channel plus a node's messages: at once if layered, else after all checks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..library import is_surely_none
from ..limits import OFFSET_STEP, llr_limit


class Options(NamedTuple):
    groups: Sequence[int]
    lifting: int
    iterations: int
    min_sum: bool
    layered: bool
    early_stop: bool
    keeps_messages: bool
    reports: bool


def message_limit(dtype: torch.dtype, *, min_sum: bool) -> float:
    """Where a rule saturates. The odds that sum-product multiplies must stay in range."""
    return llr_limit(dtype) if min_sum else 600.0 if dtype == torch.float64 else 60.0


def _min_sum(t: Tensor) -> Tensor:
    """Along axis 2."""
    signs = 1 - 2 * (t < 0).to(t.dtype)
    sizes = t * signs
    least, place = sizes.min(2, keepdim=True)
    is_least = torch.arange(t.shape[2], device=t.device).view(-1, 1) == place
    second = sizes.masked_fill(is_least, torch.inf).min(2, keepdim=True).values
    return signs * signs.prod(2, keepdim=True) * second.where(is_least, least).clamp(max=1e30)


def _combined(a: Sequence[Tensor], b: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The chances that the XOR of two bits is 0 and 1."""
    return a[0] * b[0] + a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _sum_product(t: Tensor) -> Tensor:
    chances = list(zip(torch.sigmoid(t).unbind(2), torch.sigmoid(-t).unbind(2), strict=True))
    even = torch.ones_like(t[:, :, 0]), torch.zeros_like(t[:, :, 0])
    before = [even]
    after = [even]
    for early, late in zip(chances[:-1], chances[:0:-1], strict=True):
        before.append(_combined(before[-1], early))
        after.append(_combined(after[-1], late))
    others = zip(*map(_combined, before, reversed(after)), strict=True)
    floor = 1e-300 if t.dtype == torch.float64 else 1e-35
    zero, one = (torch.stack(side, 2).clamp(min=floor).log() for side in others)
    return zero - one


def _new_messages(
    t: Tensor, old: Tensor, weights: Tensor, knobs: Tensor, *, min_sum: bool
) -> Tensor:
    scale, offset, damping = knobs.unbind()
    limit = message_limit(t.dtype, min_sum=min_sum)
    raw = (_min_sum if min_sum else _sum_product)(t)
    raw = raw.where(raw.abs() < limit, limit * raw.detach().sign())
    slope = (raw.detach() / OFFSET_STEP).clamp(-1, 1)
    shift = offset.detach() * raw.detach().sign() + (offset - offset.detach()) * slope
    new = scale * (raw - shift).masked_fill(raw.abs() < offset, 0)
    new = new.flatten(1) * weights if weights.shape[0] else new.flatten(1)
    return new + damping * (old - new)


def _fails_a_check(total: Tensor, layers: Sequence[tuple[Tensor, tuple[int, ...]]]) -> Tensor:
    """[B, 1]."""
    ones = [(total < 0).index_select(1, nodes).view(shape).sum(2) for nodes, shape in layers]
    return (torch.cat(ones, 1) % 2 == 1).flatten(1).any(1, keepdim=True)


def nodes_of(edges: Tensor, lifting: int) -> Tensor:
    """The node of each message, [E Z]."""
    turned = (edges[1].unsqueeze(1) + torch.arange(lifting, device=edges.device)) % lifting
    return (edges[0].unsqueeze(1) * lifting + turned).flatten()


def decode(
    channel: Tensor,
    memory: Tensor,
    knobs: Tensor,
    weights: Tensor,
    edges: Tensor,
    *settings: object,
    clip: float | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Each node's total [B, V], the messages, and the status. Those not asked for are [B, 0].

    The status is [B, 2]: one if the decisions meet every check, and the iterations that were run.
    `clip` limits each check's inputs t. No kernel has that.
    """
    options = Options._make(settings)
    frames = channel.shape[0]
    lifting = options.lifting
    every_node = nodes_of(edges, lifting)
    pairs = zip(options.groups[::2], options.groups[1::2], strict=True)
    shapes = [(frames, rows, degree, lifting) for rows, degree in pairs]
    sizes = [rows * degree * lifting for _, rows, degree, _ in shapes]
    layers = list(zip(every_node.split(sizes), shapes, strict=True))
    messages = memory if memory.shape[1] else channel.new_zeros(frames, every_node.shape[0])
    total = channel.index_add(1, every_node, messages)
    is_active = torch.ones_like(channel[:, :1], dtype=torch.bool)
    iterations = torch.zeros_like(channel[:, :1])
    by_layer = weights.expand(-1, every_node.shape[0]).split(sizes, 1)
    for iteration in range(options.iterations):
        running = total
        fresh = []
        for (nodes, shape), old, own in zip(
            layers, messages.split(sizes, 1), by_layer, strict=True
        ):
            t = running.index_select(1, nodes) - old
            row = own[iteration : iteration + 1]
            inputs = t if clip is None else t.clamp(-clip, clip)
            fresh.append(
                _new_messages(inputs.view(shape), old, row, knobs, min_sum=options.min_sum)
            )
            if options.layered:
                running = running.scatter(1, nodes.expand(frames, -1), t + fresh[-1])
        messages = torch.cat(fresh, 1).where(is_active, messages)
        running = running if options.layered else channel.index_add(1, every_node, messages)
        total = running.where(is_active, total)
        iterations = iterations + is_active
        if options.early_stop:
            is_active = _fails_a_check(total, layers)
            if is_surely_none(is_active):  # a wait costs far less than one more iteration
                break
    messages = messages if options.keeps_messages else channel.new_empty(frames, 0)
    if not options.reports:
        return total, messages, channel.new_empty(frames, 0)
    return total, messages, torch.cat([~_fails_a_check(total, layers), iterations], 1)
