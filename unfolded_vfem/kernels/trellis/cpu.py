"""The BCJR kernel.

A frame is cut into segments whose forward metrics fit the cache. A first pass keeps only the
metrics where segments meet, and the backward pass computes the rest again.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..simd.jit import Kernel
from ..simd.lanes import Kind, Lanes, maximum, minimum, select
from ..simd.lines import Bundle, Lines
from ..simd.memory import Pointer, Vectors, allocated, scratch
from ..simd.trace import Cell, Index, Int, choose, least, loop, when
from .recursions import Recursions
from .semirings import Probability, Semiring
from .underflow import watch_for


class Job(NamedTuple):
    """The frames `chosen[start:stop]` of some lines."""

    ring: Semiring
    graph: Any
    width: int
    llr: Any
    prior: Any  # None for none
    orders: Any  # that interleave the LLRs and extrinsics; see `Bundle.move_permuted`. Or None
    steps: Any
    info_steps: Any  # those before the tail
    segment: Any  # its steps
    ends: Any  # [states, 2]: whether a frame may start and end in each state
    is_open: Any  # [2, frames]: or in any; None for neither
    frames: Any
    chosen: Any
    status: Any
    limit: Any


class Segments:
    """What the forward and the gradient kernel share."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.graph = job.graph
        self.ring = job.ring
        self.narrow = Kind(job.llr.data.kind.is_double, job.width)
        self.trellis = Recursions(job.ring, job.graph, self.narrow, has_prior=job.prior is not None)
        self.wide = self.trellis.wide
        self.outputs = job.graph.bits - 1
        self.held = job.segment if job.orders is None else job.steps  # of the coded bits
        self.inputs = self.coded = scratch(self.held * self.outputs, self.narrow)
        self.info = scratch(job.segment, self.narrow)
        self.spare = scratch(1, self.narrow)
        self.alphas = scratch(job.segment * job.graph.states, self.wide)
        # Exponentials are worth keeping between the two recursions; log-weights are not.
        self.keeps_weights = isinstance(job.ring, Probability)
        self.kept = scratch(job.segment * 2 * job.graph.bits * self.keeps_weights, self.wide)

    def begin(self, at: Int, outputs: Sequence[tuple[Lines, int]] = ()) -> None:
        """`outputs` are the lines that the frames' results go to, with their numbers a step."""
        self.bundle = Bundle(self.job.chosen + at, self.job.width)
        row = self.job.chosen[at]
        self.targets = [(lines.data + row * lines.stride, count) for lines, count in outputs]
        self.following = self.job.llr.data + (row + self.job.width) * self.job.llr.stride
        self.watch = watch_for(self.ring, self.narrow, self.job.steps * self.graph.states)
        for side, metrics in enumerate((self.trellis.alpha, self.trellis.beta)):
            self._set_boundary(side, metrics)
        if self.job.orders is not None:
            self.bundle.move_permuted(self.inputs, self.job.llr, self.job.orders, inward=True)

    def _set_boundary(self, side: int, metrics: Vectors) -> None:
        job = self.job
        ring = self.ring
        self.spare[0] = 0
        if job.is_open is not None:
            for lane in loop(0, job.width):
                self.spare.scalars[lane] = job.is_open[side * job.frames + self.bundle.chosen[lane]]
        for state in self.trellis.states():
            is_allowed = self.spare[0] + job.ends[2 * state + side] > 0
            metrics[state] = select(is_allowed, self.wide(ring.level), ring.zero)

    def read(self, first: Index, count: Index) -> None:
        if self.job.orders is None:
            self.bundle.read(self.coded, self.job.llr, first * self.outputs, count * self.outputs)
        else:
            self.coded = self.inputs + first * self.outputs
        if self.job.prior is not None:
            self.info.fill(loop(0, count), 0)
            self.bundle.read(self.info, self.job.prior, first, count)

    def input(self, t: Int, bit: int) -> Lanes:
        return self.coded[t * self.outputs + bit - 1] if bit else self.info[t]

    def weigh(self, t: Int, *, again: bool) -> None:
        weights = self.trellis.weights
        bits = range(self.trellis.first_bit, self.graph.bits)
        if not again:
            self.watch.see_inputs([self.input(t, bit) for bit in bits])
        for bit in bits:
            kept = self.kept + 2 * (t * self.graph.bits + bit)
            if again and self.keeps_weights:
                weights[2 * bit] = kept[0]
                weights[2 * bit + 1] = kept[1]
                continue
            weights[2 * bit], weights[2 * bit + 1] = pair = self.ring.weights(self.input(t, bit))
            if self.keeps_weights:
                kept[0], kept[1] = pair

    def fetch(self, rows: Pointer, t: Int, count: int) -> None:
        """A step's share of the bundle's rows, of `count` numbers a step, into the cache."""
        rows.prefetch(t * count * self.job.width, count * self.job.width)

    def run_forward(self, count: Index) -> None:
        for t in loop(0, count, as_long_as=self.watch.has_hope):
            self.fetch(self.following, t, self.outputs)
            self.trellis.copy(self.alphas + t * self.graph.states, self.trellis.alpha)
            self.weigh(t, again=False)
            self.trellis.step_forward()

    def output(self, first: Index, t: Int, bit: int) -> Lanes:
        """A bit's LLR at the step `first + t`, whose mass is gathered."""
        sides = self.trellis.marginals(bit)
        llr = self.ring.llr(*sides, self.narrow)
        is_sent = first + t < self.job.info_steps  # the tail's bits may be certain
        posterior = llr + self.input(t, bit) if bit else select(is_sent, llr, 0)
        self.watch.see_output(bit, sides, llr, posterior)
        return minimum(maximum(llr, -self.narrow(self.job.limit)), self.job.limit)

    def report(self) -> None:
        self.bundle.scatter(self.watch.status(), self.spare, self.job.status, 1)


class Seams(NamedTuple):
    """Where windows meet: the log-metrics before two steps go to `out` [frames, 2, 2, states]."""

    out: Any
    first: Any
    second: Any


def _record_seam(work: Segments, seams: Seams, step: Int, alpha: Vectors) -> None:
    with when(step.equals(seams.first) | step.equals(seams.second)):
        states = work.graph.states
        which = choose(step.equals(seams.first), 0, 1)
        for side in range(2):
            if side:  # alpha is done with, and beta may be in registers
                work.trellis.copy(alpha, work.trellis.beta)
            peak = work.trellis.peak(alpha)
            for state in loop(0, states):
                relative = work.ring.llr(alpha[state], peak, work.narrow)
                work.watch.see_seam(relative)
                place = seams.out + ((2 * side + which) * states + state)
                work.bundle.scatter(relative, work.spare, place, 4 * states)


def _run_backward(
    work: Segments, first: Int, length: Int, extrinsic: Vectors, wanted: int, seams: Any
) -> None:
    """The segment's posteriors replace its priors."""
    trellis = work.trellis
    for t in loop(length - 1, -1, -1, as_long_as=work.watch.has_hope):
        alpha = work.alphas + t * work.graph.states
        for rows, count in work.targets:
            work.fetch(rows, t, count)
        work.weigh(t, again=True)
        trellis.gather_mass(alpha)
        work.info[t] = work.output(first, t, 0)
        for bit in range(wanted):
            extrinsic[t * wanted + bit] = work.output(first, t, bit + 1)
        trellis.step_back()
        if seams is not None:
            _record_seam(work, seams, first + t, alpha)


@Kernel
def decode(job: Job, outputs: Any, wanted: int, seams: Any, start: Int, stop: Int) -> None:
    """`outputs` get the posteriors, and the extrinsics of the first `wanted` coded bits."""
    work = Segments(job)
    states = job.graph.states
    trellis = work.trellis
    count = (job.steps + job.segment - 1) // job.segment
    checkpoints = scratch(count * states, work.wide)
    extrinsic = scratch(work.held * wanted, work.narrow)
    is_plain = job.orders is None
    allocated()
    for at in loop(start, stop, job.width):
        work.begin(at, [(outputs[0], 1), (outputs[1], wanted)])
        for visit in loop(0, 2 * count - 1, as_long_as=work.watch.has_hope):
            index = least(visit, 2 * count - 2 - visit)
            first = index * job.segment
            checkpoint = checkpoints + index * states
            length = least(job.segment, job.steps - first)
            with when(visit < count):
                trellis.copy(checkpoint, trellis.alpha)
            trellis.copy(trellis.alpha, checkpoint)
            work.read(first, length)
            work.run_forward(length)
            with when(visit >= count - 1):
                own = extrinsic if is_plain else extrinsic + first * wanted
                _run_backward(work, first, length, own, wanted, seams)
                work.bundle.write(work.info, outputs[0], first, length)
                if wanted and is_plain:
                    work.bundle.write(extrinsic, outputs[1], first * wanted, length * wanted)
        if not is_plain:
            work.bundle.move_permuted(extrinsic, outputs[1], job.orders, inward=False)
        work.report()


@Kernel
def total_weight(job: Job, out: Any, start: Int, stop: Int) -> None:
    """The log of the sum over paths, with each bit's likelier value at weight one."""
    work = Segments(job)
    trellis = work.trellis
    ring = job.ring
    spare = scratch(1, work.narrow.doubled)
    allocated()
    for at in loop(start, stop, job.width):
        work.begin(at)
        removed = Cell(spare.kind(0))
        for first in loop(0, job.steps, job.segment):
            length = least(job.segment, job.steps - first)
            work.read(first, length)
            for t in loop(0, length):
                work.weigh(t, again=False)
                removed.value -= trellis.step_forward()
        rest = Cell(work.wide(ring.zero))
        for state in trellis.states():
            rest.value = ring.plus_product(rest.value, trellis.alpha[state], trellis.beta[state])
        work.bundle.scatter(removed.value + rest.value, spare, out, 1)
