"""The BCJR recursions, with frames in the vector lanes.

Branches that carry the same bits share a label. Bit 0 of a label is the information bit and the
coded bits follow. `graph` is (targets, labels, sources, source labels), each [states, 2], then the
bits of each label and the start and end states [2, states].
"""

from typing import Any

from ..simd.jit import Array, Vector, allocating, helper, inline, kernel
from ..simd.lanes import FLUSH_DENORMALS, convert, if_less, swap_float_mode, vectors, zero_of
from ..simd.tiles import read_tile, write_tile
from .semirings import normaliser, penalty, plus, plus_product, times, to_llr

DENSE_BITS = 4  # with this few bits every pattern is a label, and loops over labels unroll


@inline
def label_count(spelling: Any) -> int:
    values, bits = spelling
    return 1 << len(bits) if len(bits) <= DENSE_BITS else len(values)


@inline
def bit_of(spelling: Any, label: int, bit: int) -> int:
    values, bits = spelling
    return label >> bit & 1 if len(bits) <= DENSE_BITS else values[label, bit] & 1


@helper
def weigh_bits(ring: Any, weights: Array, llr: Array, prior: Array, priors: int) -> None:
    """Fill weights [steps, bits, 2] with the weight of each value of each bit."""
    steps, bits, _ = weights.shape
    one = convert(ring.one, weights[0, 0, 0])
    for t in range(steps):
        for bit in range(bits):
            if bit == 0 and t >= priors:
                weights[t, 0, 0] = weights[t, 0, 1] = one
                continue
            value = llr[t * (bits - 1) + bit - 1] if bit else prior[t]
            small, sign = penalty(ring, value, one), convert(value, one)
            weights[t, bit, 0] = if_less(sign, 0.0, small, one)
            weights[t, bit, 1] = if_less(sign, 0.0, one, small)


@inline
def weigh_labels(
    ring: Any, gamma: Array, weights: Array, t: int, spelling: Any, scale: Any
) -> None:
    for label in range(label_count(spelling)):
        product = scale
        for bit in range(len(spelling[1])):
            product = times(ring, product, weights[t, bit, bit_of(spelling, label, bit)])
        gamma[label] = product


@inline
def weigh_others(ring: Any, mass: Vector, weights: Array, t: int, spelling: Any, at: Any) -> Vector:
    """`mass` times the weights of a label's bits, but for the coded bit in `at` = (label, bit)."""
    for bit in range(len(spelling[1])):
        if bit == 0 or bit != at[1]:
            mass = times(ring, mass, weights[t, bit, bit_of(spelling, at[0], bit)])
    return mass


@helper
def run_forward(ring: Any, alpha: Array, gamma: Array, weights: Array, graph: Any) -> None:
    _, _, sources, source_labels, spelling, boundary = graph
    peak = convert(ring.one, alpha[0, 0])
    for state in range(alpha.shape[1]):
        alpha[0, state] = convert(ring.one if boundary[0, state] else ring.zero, peak)
    for t in range(alpha.shape[0] - 1):
        weigh_labels(ring, gamma, weights, t, spelling, normaliser(ring, peak, peak))
        peak = convert(ring.zero, peak)
        for state in range(alpha.shape[1]):
            first = times(ring, alpha[t, sources[state, 0]], gamma[source_labels[state, 0]])
            second = (alpha[t, sources[state, 1]], gamma[source_labels[state, 1]])
            total = plus_product(ring, first, second)
            alpha[t + 1, state] = total
            peak = max(peak, total)


@helper
def run_backward(
    ring: Any, metrics: Any, weights: Array, graph: Any, outputs: Any, limit: float
) -> tuple[Vector, Vector]:
    """Fill beta and the outputs. Returns each lane's least total weight and largest LLR.

    Beta may have a row for every step, or two that take turns.
    """
    alpha, beta, gamma, mass = metrics
    targets, labels, _, _, spelling, boundary = graph
    bits = spelling[1]
    info, extrinsic = outputs
    steps, states = alpha.shape
    wrap = 1 if len(beta) == 2 else -1
    peak = least = convert(ring.one, alpha[0, 0])
    nothing, largest = convert(ring.zero, peak), convert(0.0, info[0])
    for state in range(states):
        beta[steps & wrap, state] = peak if boundary[1, state] else nothing
    for t in range(steps - 1, -1, -1):
        now, later = t & wrap, (t + 1) & wrap
        weigh_labels(ring, gamma, weights, t, spelling, normaliser(ring, peak, peak))
        for label in range(label_count(spelling)):
            mass[label] = nothing
        peak = nothing
        for state in range(states):
            label0, label1, past = labels[state, 0], labels[state, 1], alpha[t, state]
            future0, future1 = beta[later, targets[state, 0]], beta[later, targets[state, 1]]
            total = plus_product(
                ring, times(ring, future0, gamma[label0]), (future1, gamma[label1])
            )
            beta[now, state] = total
            peak = max(peak, total)
            mass[label0] = plus_product(ring, mass[label0], (past, future0))
            mass[label1] = plus_product(ring, mass[label1], (past, future1))
        for bit in range(len(bits)):
            zeros = ones = nothing
            for label in range(label_count(spelling)):
                term = weigh_others(ring, mass[label], weights, t, spelling, (label, bit))
                if bit_of(spelling, label, bit):
                    ones = plus(ring, ones, term)
                else:
                    zeros = plus(ring, zeros, term)
            value = to_llr(ring, (zeros, ones), largest)
            largest = max(largest, abs(value))
            value = min(max(value, -limit), limit)
            if bit:
                extrinsic[t * (len(bits) - 1) + bit - 1] = value
            else:
                info[t] = value
                least = min(least, max(zeros, ones))
    return least, largest


@helper
def decode_tile(
    ring: Any, inputs: Any, scratch: Any, graph: Any, limit: float, places: Array, at: int
) -> None:
    """Read a tile's LLRs and priors, and replace them with its extrinsics and posteriors."""
    llr, prior = inputs
    llr_tile, info_tile, weights, metrics, health_tile = scratch
    read_tile(llr_tile, llr, places, at)
    read_tile(info_tile, prior, places, at)
    weigh_bits(ring, weights, llr_tile, info_tile, prior.shape[1])
    run_forward(ring, metrics[0], metrics[2], weights, graph)
    least, largest = run_backward(ring, metrics, weights, graph, (info_tile, llr_tile), limit)
    health_tile[0], health_tile[1] = least, convert(largest, least)


@allocating
def allocate(llr: Array, graph: Any, types: Any, keep_beta: bool) -> Any:
    """The `scratch` of `decode_tile`."""
    narrow, wide = zero_of(types[0]), zero_of(types[1])
    labels, bits = graph[4][0].shape
    steps, states = llr.shape[1] // (bits - 1), len(graph[0])
    llr_tile, info_tile = vectors((llr.shape[1],), narrow), vectors((steps,), narrow)
    alpha = vectors((steps, states), wide)
    beta = vectors((steps + 1 if keep_beta else 2, states), wide)
    metrics = alpha, beta, vectors((labels,), wide), vectors((labels,), wide)
    return llr_tile, info_tile, vectors((steps, bits, 2), wide), metrics, vectors((2,), wide)


@kernel
def decode(
    ring: Any,
    types: Any,
    arrays: Any,
    graph: Any,
    limit: float,
    places: Array,
    start: int,
    stop: int,
) -> None:
    """Decode the frames places[0, start:stop]. `health` gets what `run_backward` returns."""
    llr, prior, info, extrinsic, health = arrays
    scratch = allocate(llr, graph, types, False)
    llr_tile, info_tile, _, _, health_tile = scratch
    mode = swap_float_mode(FLUSH_DENORMALS)
    for at in range(start, stop, len(types[1])):
        decode_tile(ring, (llr, prior), scratch, graph, limit, places, at)
        write_tile(info_tile, info, places, at)
        write_tile(llr_tile, extrinsic, places, at)
        write_tile(health_tile, health, places, at)
    swap_float_mode(mode)
