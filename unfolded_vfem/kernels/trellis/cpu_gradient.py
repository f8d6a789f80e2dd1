"""The analytic backward pass of the BCJR kernel.

Each sum in the recursions hands the gradient of its logarithm to its terms in proportion to their
influence. So gradient flows from the outputs to the branches, back in time through alpha and on in
time through beta; what passes a branch is the gradient of its log-weight.
"""

from typing import Any

from ..simd.jit import Array, Vector, helper, inline, kernel
from ..simd.lanes import (
    FLUSH_DENORMALS,
    convert,
    is_double,
    swap_float_mode,
    vectors,
    width,
    zero_of,
)
from ..simd.tiles import pointer, read_tile, row_of, write_tile
from .cpu import (
    allocate,
    bit_of,
    decode_tile,
    label_count,
    weigh_labels,
    weigh_others,
)
from .semirings import from_influence, influence, times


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
def _seed_branches(ring: Any, seeds: Array, metrics: Any, graph: Any, incoming: Any) -> None:
    """Fill seeds [steps, states, 2] with the gradient that its step's outputs give each branch."""
    alpha, beta, weights, per_label = metrics
    targets, labels, spelling = pointer(graph[0], 0), pointer(graph[1], 0), graph[4]
    top, total, mass = row_of(per_label, 0), row_of(per_label, 1), row_of(per_label, 2)
    term, gradient = row_of(per_label, 3), row_of(per_label, 4)
    (steps, states), bits, count = alpha.shape, len(spelling[1]), label_count(spelling)
    zero = convert(0.0, alpha[0, 0])
    nothing = convert(ring.zero, zero)
    for t in range(steps):
        past, future, seed = row_of(alpha, t), row_of(beta, t + 1), pointer(seeds, 2 * t * states)
        for label in range(count):
            top[label], total[label], gradient[label] = nothing, zero, zero
        for branch in range(2 * states):
            seed[branch] = times(ring, past[branch >> 1], future[targets[branch]])
            if ring.one == 0:  # only logarithms need their largest term
                top[labels[branch]] = max(top[labels[branch]], seed[branch])
        for branch in range(2 * states):
            seed[branch] = influence(ring, seed[branch], top[labels[branch]])
            total[labels[branch]] += seed[branch]
        for label in range(count):
            mass[label] = from_influence(ring, total[label], top[label])
        for bit in range(bits):
            given = convert(incoming[1][t * (bits - 1) + bit - 1] if bit else incoming[0][t], zero)
            top0, top1, total0, total1 = nothing, nothing, zero, zero
            for label in range(count):
                term[label] = weigh_others(ring, mass[label], weights, t, spelling, (label, bit))
                if bit_of(spelling, label, bit):
                    top1 = max(top1, term[label])
                else:
                    top0 = max(top0, term[label])
            for label in range(count):
                if bit_of(spelling, label, bit):
                    term[label] = influence(ring, term[label], top1)
                    total1 += term[label]
                else:
                    term[label] = influence(ring, term[label], top0)
                    total0 += term[label]
            unit0, unit1 = _per_unit(given, total0), _per_unit(-given, total1)
            for label in range(count):
                gradient[label] += term[label] * (unit1 if bit_of(spelling, label, bit) else unit0)
        for label in range(count):
            gradient[label] = _per_unit(gradient[label], total[label])
        for branch in range(2 * states):
            seed[branch] *= gradient[labels[branch]]


@helper
def _propagate(
    ring: Any, metrics: Array, edges: Any, backwards: bool, work: Any, spelling: Any
) -> None:
    """Carry gradient through one recursion, adding what passes each label to `through` [t, label].

    `edges` gives, for each state, the states and labels of the two terms that the recursion sums.
    """
    ends, labels = pointer(edges[0], 0), pointer(edges[1], 0)
    weights, seeds, gamma, carried, through = work
    steps, states, _ = seeds.shape
    zero = convert(0.0, gamma[0])
    for state in range(states):
        carried[0, state] = zero
    for step in range(steps):
        t = steps - 1 - step if backwards else step
        metric, seed = row_of(metrics, t if backwards else t + 1), pointer(seeds, 2 * t * states)
        old, new = row_of(carried, step & 1), row_of(carried, (step + 1) & 1)
        passed = row_of(through, t)
        weigh_labels(ring, gamma, weights, t, spelling, convert(ring.one, zero))
        for state in range(states):
            new[state] = seed[2 * state] + seed[2 * state + 1] if backwards else zero
        for state in range(states):
            end0, end1 = ends[2 * state], ends[2 * state + 1]
            label0, label1 = labels[2 * state], labels[2 * state + 1]
            terms = (
                times(ring, metric[end0], gamma[label0]),
                times(ring, metric[end1], gamma[label1]),
            )
            flow0, flow1 = _split(ring, old[state], terms[0], terms[1])
            if not backwards:
                flow0, flow1 = flow0 + seed[2 * state], flow1 + seed[2 * state + 1]
            new[end0] += flow0
            new[end1] += flow1
            passed[label0] += flow0
            passed[label1] += flow1


@helper
def _collect(through: Array, spelling: Any, info: Array, extrinsic: Array) -> None:
    """Replace the outputs' gradients by the inputs'."""
    labels, bits = label_count(spelling), len(spelling[1])
    for t in range(len(through)):
        for bit in range(bits):
            total = convert(0.0, through[0, 0])
            for label in range(labels):
                total += through[t, label] * (0.5 - bit_of(spelling, label, bit))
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
    scratch = allocate(llr, graph, types, True)
    llr_tile, info_tile, weights, (alpha, beta, gamma, mass), health_tile = scratch
    (steps, states), labels = alpha.shape, len(mass)
    seeds, through = vectors((steps, states, 2), wide), vectors((steps, labels), wide)
    metrics = (alpha, beta, weights, vectors((5, labels), wide))
    work = (weights, seeds, gamma, vectors((2, states), wide), through)
    mode = swap_float_mode(FLUSH_DENORMALS)
    for at in range(start, stop, width(wide)):
        decode_tile(ring, (llr, prior), scratch, graph, limit, places, at)
        read_tile(llr_tile, extrinsic_grad, places, at)
        read_tile(info_tile, info_grad, places, at)
        for t in range(steps):
            if t >= info_grad.shape[1]:
                info_tile[t] = narrow
            for label in range(labels):
                through[t, label] = wide
        _seed_branches(ring, seeds, metrics, graph, (info_tile, llr_tile))
        for backwards in (True, False):
            edges = (sources, source_labels) if backwards else (targets, target_labels)
            _propagate(ring, alpha if backwards else beta, edges, backwards, work, spelling)
        _collect(through, spelling, info_tile, llr_tile)
        write_tile(info_tile, prior_grad, places, at)
        write_tile(llr_tile, llr_grad, places, at)
        write_tile(health_tile, health, places, at)
    swap_float_mode(mode)
