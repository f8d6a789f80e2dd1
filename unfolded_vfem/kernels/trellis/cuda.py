"""The fused BCJR in Triton: one launch a decode, one program a frame, states across its threads.

It works in the log domain. The backward kernel follows cpu_gradient.py. `edges` is (ends,
labels) of a state's first branch, then of its second; `frame` is (llr, prior, priors) pointers and
length for the program's frame.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import limits
from ..triton_use import launching_for

IMPOSSIBLE = tl.constexpr(limits.IMPOSSIBLE)
LARGEST_INPUT = tl.constexpr(limits.LARGEST_INPUT)


@triton.jit
def _edges(table: tl.tensor, row: tl.constexpr, states: tl.constexpr) -> tl.tuple:
    ends = table + row * 2 * states + 2 * tl.arange(0, states)
    labels = ends + 2 * states
    return (
        tl.load(ends).to(tl.int32),
        tl.load(labels).to(tl.int32),
        tl.load(ends + 1).to(tl.int32),
        tl.load(labels + 1).to(tl.int32),
    )


@triton.jit
def _boundary(
    table: tl.tensor, side: tl.constexpr, states: tl.constexpr, llr: tl.tensor
) -> tl.tensor:
    allowed = tl.load(table + 8 * states + 2 * tl.arange(0, states) + side)
    return (1 - allowed).to(llr.dtype.element_ty) * IMPOSSIBLE


@triton.jit
def _gamma(
    frame: tl.tuple, t: tl.tensor, labels: tl.tensor, n: tl.constexpr, omit: tl.constexpr
) -> tl.tensor:
    """Branch log-weights at step t, without coded bit `omit` (counted from one)."""
    llr, prior, priors = frame
    value = tl.load(prior + t, mask=t < priors, other=0.0)
    total = tl.maximum(tl.minimum(tl.where(labels & 1 == 1, -value, value), 0.0), -LARGEST_INPUT)
    for bit in tl.static_range(1, n + 1):
        if bit != omit:
            value = tl.load(llr + t * n + bit - 1)
            signed = tl.where(labels >> bit & 1 == 1, -value, value)
            total += tl.maximum(tl.minimum(signed, 0.0), -LARGEST_INPUT)
    return total


@triton.jit
def _influence(term: tl.tensor, top: tl.tensor, max_log: tl.constexpr) -> tl.tensor:
    if max_log:
        result = (term >= top).to(term.dtype)
    else:
        result = tl.exp(term - top)
    return result


@triton.jit
def _terms(
    metric: tl.tensor, frame: tl.tuple, t: tl.tensor, edges: tl.tuple, n: tl.constexpr
) -> tl.tuple:
    first = tl.gather(metric, edges[0], 0) + _gamma(frame, t, edges[1], n, 0)
    return first, tl.gather(metric, edges[2], 0) + _gamma(frame, t, edges[3], n, 0)


@triton.jit
def _advance(terms: tl.tuple, max_log: tl.constexpr) -> tl.tensor:
    metric = tl.maximum(terms[0], terms[1])
    if not max_log:
        metric += tl.log(1.0 + tl.exp(-tl.abs(terms[0] - terms[1])))
    return metric - tl.max(metric, 0)


@triton.jit
def _split(gradient: tl.tensor, terms: tl.tuple, max_log: tl.constexpr) -> tl.tuple:
    top = tl.maximum(terms[0], terms[1])
    first = _influence(terms[0], top, max_log)
    second = _influence(terms[1], top, max_log)
    return gradient * first / (first + second), gradient * second / (first + second)


@triton.jit
def _marginal(
    terms: tl.tuple, edges: tl.tuple, bit: tl.constexpr, value: tl.constexpr, max_log: tl.constexpr
) -> tl.tuple:
    """The log-sum over the branches on which `bit` has `value`, and each branch's share of it."""
    first = tl.where(edges[1] >> bit & 1 == value, terms[0], 4 * IMPOSSIBLE)
    second = tl.where(edges[3] >> bit & 1 == value, terms[1], 4 * IMPOSSIBLE)
    top = tl.max(tl.maximum(first, second), 0)
    first = _influence(first, top, max_log)
    second = _influence(second, top, max_log)
    total = tl.sum(first + second, 0)
    if not max_log:
        top += tl.log(total)
    return top, first / total, second / total


@triton.jit
def _output(
    alpha: tl.tensor,
    beta: tl.tensor,
    frame: tl.tuple,
    t: tl.tensor,
    leaving: tl.tuple,
    n: tl.constexpr,
    bit: tl.constexpr,
    max_log: tl.constexpr,
) -> tl.tuple:
    """One output LLR, and its derivatives by the log-weights of the two branches of each state."""
    first = alpha + tl.gather(beta, leaving[0], 0) + _gamma(frame, t, leaving[1], n, bit)
    second = alpha + tl.gather(beta, leaving[2], 0) + _gamma(frame, t, leaving[3], n, bit)
    zeros = _marginal((first, second), leaving, bit, 0, max_log)
    ones = _marginal((first, second), leaving, bit, 1, max_log)
    return zeros[0] - ones[0], zeros[1] - ones[1], zeros[2] - ones[2]


@triton.jit
def _store_alphas(
    alphas: tl.tensor,
    frame: tl.tuple,
    table: tl.tensor,
    steps: tl.tensor,
    states: tl.constexpr,
    n: tl.constexpr,
    max_log: tl.constexpr,
) -> None:
    arriving = _edges(table, 2, states)
    alpha = _boundary(table, 0, states, frame[0])
    for t in range(steps):
        tl.store(alphas + t * states, alpha)
        alpha = _advance(_terms(alpha, frame, t, arriving, n), max_log)
    tl.debug_barrier()


@triton.jit
def decode_kernel(
    llr: tl.tensor,
    prior: tl.tensor,
    table: tl.tensor,
    scratch: tl.tensor,
    info: tl.tensor,
    extrinsic: tl.tensor,
    steps: tl.tensor,
    priors: tl.tensor,
    info_bits: tl.tensor,
    limit: tl.constexpr,
    states: tl.constexpr,
    n: tl.constexpr,
    max_log: tl.constexpr,
) -> None:
    index = tl.program_id(0).to(tl.int64)
    frame = (llr + index * steps * n, prior + index * priors, priors)
    alphas = scratch + index * steps * states + tl.arange(0, states)
    _store_alphas(alphas, frame, table, steps, states, n, max_log)
    leaving = _edges(table, 0, states)
    beta = _boundary(table, 1, states, llr)
    for step in range(steps):
        t = steps - 1 - step
        alpha = tl.load(alphas + t * states)
        for bit in tl.static_range(n + 1):
            value = _output(alpha, beta, frame, t, leaving, n, bit, max_log)[0]
            value = tl.minimum(tl.maximum(value, -limit), limit)
            if bit == 0:
                tl.store(info + index * info_bits + t, value, mask=t < info_bits)
            else:
                tl.store(extrinsic + (index * steps + t) * n + bit - 1, value)
        beta = _advance(_terms(beta, frame, t, leaving, n), max_log)


@triton.jit
def _reroute(flows: tl.tuple, given: tl.tuple, wanted: tl.tuple) -> tl.tensor:
    """Sum flows on the branches `given` at the states on their other ends, whose are `wanted`."""
    own = tl.arange(0, flows[0].shape[0])
    total = tl.zeros_like(flows[0])
    for side in tl.static_range(2):
        other = wanted[2 * side]
        label = wanted[2 * side + 1]
        is_first = (tl.gather(given[0], other, 0) == own) & (tl.gather(given[1], other, 0) == label)
        total += tl.where(is_first, tl.gather(flows[0], other, 0), tl.gather(flows[1], other, 0))
    return total


@triton.jit
def _through_bit(flows: tl.tuple, edges: tl.tuple, bit: tl.constexpr) -> tl.tensor:
    first = tl.where(edges[1] >> bit & 1 == 1, -flows[0], flows[0])
    return 0.5 * tl.sum(first + tl.where(edges[3] >> bit & 1 == 1, -flows[1], flows[1]), 0)


@triton.jit
def gradient_kernel(
    llr: tl.tensor,
    prior: tl.tensor,
    table: tl.tensor,
    scratch: tl.tensor,
    info_grad: tl.tensor,
    extrinsic_grad: tl.tensor,
    result: tl.tensor,
    steps: tl.tensor,
    priors: tl.tensor,
    info_bits: tl.tensor,
    states: tl.constexpr,
    n: tl.constexpr,
    max_log: tl.constexpr,
) -> None:
    """`result` [B, steps, n + 1] gets the gradients of the prior and the coded bits."""
    index = tl.program_id(0).to(tl.int64)
    frame = (llr + index * steps * n, prior + index * priors, priors)
    alphas = scratch + 4 * index * steps * states + tl.arange(0, states)
    betas = alphas + steps * states
    first_seeds = betas + steps * states
    second_seeds = betas + 2 * steps * states
    result += index * steps * (n + 1)
    _store_alphas(alphas, frame, table, steps, states, n, max_log)
    leaving = _edges(table, 0, states)
    arriving = _edges(table, 2, states)
    beta = _boundary(table, 1, states, llr)
    carried = tl.zeros_like(beta)
    for step in range(steps):
        t = steps - 1 - step
        alpha = tl.load(alphas + t * states)
        flows = _split(carried, _terms(alpha, frame, t, arriving, n), max_log)
        first = tl.zeros_like(beta)
        second = tl.zeros_like(beta)
        for bit in tl.static_range(n + 1):
            through = _through_bit(flows, arriving, bit)
            if bit == 0:
                given = tl.load(info_grad + index * info_bits + t, mask=t < info_bits, other=0.0)
            else:
                given = tl.load(extrinsic_grad + (index * steps + t) * n + bit - 1)
                through -= given  # an extrinsic leaves its own input out
            tl.store(result + t * (n + 1) + bit, through)
            output = _output(alpha, beta, frame, t, leaving, n, bit, max_log)
            first += given * output[1]
            second += given * output[2]
        tl.store(betas + t * states, beta)
        tl.store(first_seeds + t * states, first)
        tl.store(second_seeds + t * states, second)
        carried = first + second + _reroute(flows, arriving, leaving)
        beta = _advance(_terms(beta, frame, t, leaving, n), max_log)
    tl.debug_barrier()
    carried = tl.zeros_like(beta)
    for t in range(steps):
        shares = _split(carried, _terms(tl.load(betas + t * states), frame, t, leaving, n), max_log)
        passing = (
            shares[0] + tl.load(first_seeds + t * states),
            shares[1] + tl.load(second_seeds + t * states),
        )
        for bit in tl.static_range(n + 1):
            tl.atomic_add(result + t * (n + 1) + bit, _through_bit(passing, leaving, bit))
        carried = _reroute(passing, leaving, arriving)


def _launch(kernel: Any, tensors: list[Tensor], info_bits: int, **constants: Any) -> None:
    llr, prior, table = tensors[:3]
    frames, steps, n = llr.shape
    states = table.shape[1]
    # An empty prior is never read, but Triton wants a real address for it.
    pointers = [(x if x.numel() else llr).detach().contiguous() for x in tensors]
    with launching_for(llr):
        if frames:
            kernel[(frames,)](
                *pointers,
                steps,
                prior.shape[1],
                info_bits,
                states=states,
                n=n,
                num_warps=min(4, max(1, states // 64)),
                **constants,
            )


def _spoilt(llr: Tensor, prior: Tensor) -> Tensor:
    """The frames [B, 1, 1] that hold NaN. Compiled `min` and `max` would read it as an erasure."""
    return (llr.isnan().flatten(1).any(1) | prior.isnan().any(1)).view(-1, 1, 1)


def forward(
    llr: Tensor, prior: Tensor, table: Tensor, info_bits: int, wanted: int, max_log: bool
) -> tuple[Tensor, Tensor]:
    info = llr.new_empty(len(llr), info_bits)
    extrinsic = llr.new_empty(llr.shape)
    scratch = llr.new_empty(*llr.shape[:2], table.shape[1])
    tensors = [llr, prior, table, scratch, info, extrinsic]
    _launch(decode_kernel, tensors, info_bits, limit=limits.llr_limit(llr.dtype), max_log=max_log)
    spoilt = _spoilt(llr, prior)
    extrinsic = extrinsic[..., :wanted].contiguous()
    return info.masked_fill_(spoilt[..., 0], torch.nan), extrinsic.masked_fill_(spoilt, torch.nan)


def backward(
    llr: Tensor,
    prior: Tensor,
    table: Tensor,
    info_grad: Tensor,
    extrinsic_grad: Tensor,
    max_log: bool,
) -> tuple[Tensor, Tensor]:
    frames, steps, n = llr.shape
    extrinsic_grad = torch.nn.functional.pad(extrinsic_grad, (0, n - extrinsic_grad.shape[2]))
    scratch = llr.new_empty(frames, 4, steps, table.shape[1])
    result = llr.new_empty(frames, steps, n + 1)
    tensors = [llr, prior, table, scratch, info_grad, extrinsic_grad, result]
    _launch(gradient_kernel, tensors, info_grad.shape[1], max_log=max_log)
    result.masked_fill_(_spoilt(llr, prior), torch.nan)
    parts = result[:, : prior.shape[1], 0], result[..., 1:]
    prior_grad, llr_grad = (x.clone(memory_format=torch.contiguous_format) for x in parts)
    return prior_grad, llr_grad
