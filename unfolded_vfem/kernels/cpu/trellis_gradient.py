"""The analytic backward pass of the BCJR kernel.

Each sum in the recursions hands the gradient of its logarithm to its terms in proportion to their
influence. So gradient flows from the outputs to the branches, back in time through alpha and on in
time through beta; what passes a branch is the gradient of its log-weight.
"""

from typing import Any

from .jit import Array, Vector, helper, inline, kernel
from .semirings import from_influence, influence, times
from .simd import FLUSH_DENORMALS, convert, is_double, swap_float_mode, vectors, width, zero_of
from .tiles import read_tile, write_tile
from .trellis import run_backward, run_forward, weigh_bits, weigh_labels, weigh_others


@inline
def _per_unit(gradient: Vector, total: Vector) -> Vector:
    return gradient / max(total, 1e-280 if is_double(total) else 1e-30)


@inline
def _split(ring: Any, gradient: Vector, first: Vector, second: Vector) -> tuple[Vector, Vector]:
    top = max(first, second)
    first, second = influence(ring, first, top), influence(ring, second, top)
    unit = _per_unit(gradient, first + second)
    return unit * first, unit * second


@helper
def _seed_branches(
    ring: Any, seeds: Array, t: int, metrics: Any, graph: Any, incoming: Any
) -> None:
    """Fill seeds[t] [states, 2] with the gradient that step t's outputs give each branch."""
    alpha, beta, weights, per_label, per_value = metrics
    targets, labels, _, _, spelling, _ = graph
    values, bits = spelling
    top, total, mass, term, gradient = 0, 1, 2, 3, 4  # rows of per_label and per_value
    zero = convert(0.0, alpha[0, 0])
    nothing = convert(ring.zero, zero)
    for label in range(len(values)):
        per_label[top, label] = nothing
        per_label[total, label] = per_label[gradient, label] = zero
    for state in range(len(targets)):
        for side in range(2):
            label = labels[state, side]
            seeds[t, state, side] = times(ring, alpha[t, state], beta[t + 1, targets[state, side]])
            per_label[top, label] = max(per_label[top, label], seeds[t, state, side])
    for state in range(len(targets)):
        for side in range(2):
            label = labels[state, side]
            seeds[t, state, side] = influence(ring, seeds[t, state, side], per_label[top, label])
            per_label[total, label] += seeds[t, state, side]
    for label in range(len(values)):
        per_label[mass, label] = from_influence(
            ring, per_label[total, label], per_label[top, label]
        )
    for bit in range(len(bits)):
        given = convert(incoming[1][t * (len(bits) - 1) + bit - 1] if bit else incoming[0][t], zero)
        for value in range(2):
            per_value[top, value], per_value[total, value] = nothing, zero
        for label in range(len(values)):
            value = values[label, bit]
            weight = weigh_others(ring, per_label[mass, label], weights, t, spelling, (label, bit))
            per_label[term, label] = weight
            per_value[top, value] = max(per_value[top, value], weight)
        for label in range(len(values)):
            value = values[label, bit]
            per_label[term, label] = influence(ring, per_label[term, label], per_value[top, value])
            per_value[total, value] += per_label[term, label]
        per_value[total, 0] = _per_unit(given, per_value[total, 0])
        per_value[total, 1] = _per_unit(-given, per_value[total, 1])
        for label in range(len(values)):
            per_label[gradient, label] += (
                per_label[term, label] * per_value[total, values[label, bit]]
            )
    for label in range(len(values)):
        per_label[gradient, label] = _per_unit(per_label[gradient, label], per_label[total, label])
    for state in range(len(targets)):
        for side in range(2):
            seeds[t, state, side] *= per_label[gradient, labels[state, side]]


@helper
def _propagate(
    ring: Any, metric: Array, edges: Any, backwards: bool, work: Any, spelling: Any
) -> None:
    """Carry gradient through one recursion, adding what passes each label to `through` [t, label].

    `edges` gives, for each state, the states and labels of the two terms that the recursion sums.
    """
    ends, labels = edges
    weights, seeds, gamma, carried, through = work
    steps, states, _ = seeds.shape
    zero = convert(0.0, gamma[0])
    for state in range(states):
        carried[0, state] = zero
    for step in range(steps):
        t = steps - 1 - step if backwards else step
        row, old, new = t if backwards else t + 1, step & 1, (step + 1) & 1
        weigh_labels(ring, gamma, weights, t, spelling, convert(ring.one, zero))
        for state in range(states):
            carried[new, state] = seeds[t, state, 0] + seeds[t, state, 1] if backwards else zero
        for state in range(states):
            first = times(ring, metric[row, ends[state, 0]], gamma[labels[state, 0]])
            second = times(ring, metric[row, ends[state, 1]], gamma[labels[state, 1]])
            flows = _split(ring, carried[old, state], first, second)
            for side in range(2):
                flow = flows[side] if backwards else flows[side] + seeds[t, state, side]
                carried[new, ends[state, side]] += flow
                through[t, labels[state, side]] += flow


@helper
def _collect(through: Array, values: Array, info: Array, extrinsic: Array) -> None:
    """Replace the outputs' gradients by the inputs'."""
    labels, bits = values.shape
    for t in range(len(through)):
        for bit in range(bits):
            total = convert(0.0, through[0, 0])
            for label in range(labels):
                total += through[t, label] * (0.5 - values[label, bit])
            if bit:
                at = t * (bits - 1) + bit - 1  # an extrinsic leaves its own input out
                extrinsic[at] = convert(total - extrinsic[at], info[0])
            else:
                info[t] = convert(total, info[0])


@kernel
def differentiate(
    ring: Any,
    types: Any,
    arrays: Any,
    graph: Any,
    limit: float,
    places: Array,
    start: int,
    stop: int,
) -> None:
    """As `decode`, from the gradients of its outputs to those of `llr` and `prior`."""
    llr, prior, info_grad, extrinsic_grad, prior_grad, llr_grad, health = arrays
    narrow, wide = zero_of(types[0]), zero_of(types[1])
    targets, target_labels, sources, source_labels, spelling, _ = graph
    labels, bits = spelling[0].shape
    steps, states = llr.shape[1] // (bits - 1), len(targets)
    llr_tile, info_tile = vectors((llr.shape[1],), narrow), vectors((steps,), narrow)
    weights, seeds = vectors((steps, bits, 2), wide), vectors((steps, states, 2), wide)
    alpha, beta = vectors((steps, states), wide), vectors((steps + 1, states), wide)
    gamma, mass = vectors((labels,), wide), vectors((labels,), wide)
    through, carried = vectors((steps, labels), wide), vectors((2, states), wide)
    metrics = (alpha, beta, weights, vectors((5, labels), wide), vectors((2, 2), wide))
    work, health_tile = (weights, seeds, gamma, carried, through), vectors((2,), wide)
    mode = swap_float_mode(FLUSH_DENORMALS)
    for at in range(start, stop, width(wide)):
        read_tile(llr_tile, llr, places, at)
        read_tile(info_tile, prior, places, at)
        weigh_bits(ring, weights, llr_tile, info_tile, prior.shape[1])
        run_forward(ring, alpha, gamma, weights, graph)
        least, largest = run_backward(
            ring, (alpha, beta, gamma, mass), weights, graph, (info_tile, llr_tile), limit
        )
        health_tile[0], health_tile[1] = least, convert(largest, wide)
        read_tile(llr_tile, extrinsic_grad, places, at)
        read_tile(info_tile, info_grad, places, at)
        for t in range(steps):
            if t >= info_grad.shape[1]:
                info_tile[t] = narrow
            for label in range(labels):
                through[t, label] = wide
            _seed_branches(ring, seeds, t, metrics, graph, (info_tile, llr_tile))
        for backwards in (True, False):
            edges = (sources, source_labels) if backwards else (targets, target_labels)
            _propagate(ring, alpha if backwards else beta, edges, backwards, work, spelling)
        _collect(through, spelling[0], info_tile, llr_tile)
        write_tile(info_tile, prior_grad, places, at)
        write_tile(llr_tile, llr_grad, places, at)
        write_tile(health_tile, health, places, at)
    swap_float_mode(mode)
