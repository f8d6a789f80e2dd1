"""The analytic backward pass of the BCJR kernel.

Each sum in the recursions hands the gradient of its logarithm to its terms in proportion to their
influence. So gradient flows from the outputs to the branches, back in time through alpha and on in
time through beta; what passes a branch is the gradient of its log-weight.
"""

from typing import Any

from ..simd.jit import Kernel
from ..simd.lanes import Lanes, fma, maximum
from ..simd.memory import Vectors, allocated, local, scratch
from ..simd.trace import Int, loop
from .cpu import Job, Segments


def _per_unit(gradient: Lanes, total: Lanes) -> Lanes:
    return gradient / maximum(total, 1e-280 if total.kind.is_double else 1e-30)


class _Flows:
    """The gradients of one frame, which is one segment."""

    def __init__(self, work: Segments, wanted: int) -> None:
        self.work = work
        self.trellis = work.trellis
        self.wanted = wanted
        self.graph = work.graph
        self.ring = work.ring
        wide = work.wide
        steps = work.job.steps
        states = self.graph.states
        labels = self.graph.label_count
        self.betas = scratch(steps * states, wide)
        # For each step and label: its largest branch, and the gradient for a unit of influence.
        self.tops = scratch(steps * labels, wide)
        self.units = scratch(steps * labels, wide)
        self.given = scratch(steps, work.narrow), scratch(steps * wanted, work.narrow)
        self.results = scratch(steps, work.narrow), scratch(steps * work.outputs, work.narrow)
        self.carried = self.trellis.by(states)
        self.next = self.trellis.by(states)
        self.total, self.term, self.gradient, self.passed = (
            self.trellis.by(labels) for _ in range(4)
        )
        self.side_tops = local(2, wide)
        self.side_totals = local(2, wide)

    def _branch(self, t: Int, branch: Any) -> Lanes:
        """Alpha before the branch times beta after it."""
        states = self.graph.states
        past = self.work.alphas[t * states + (branch >> 1)]
        return self.ring.times(past, self.betas[t * states + self.graph.targets[branch]])

    def _branches(self) -> Any:
        return self.trellis.each(0, 2 * self.graph.states)

    def seed_labels(self, t: Int) -> None:
        """From the gradients of the step's outputs to `tops` and `units`."""
        trellis = self.trellis
        ring = self.ring
        labels = self.graph.labels
        tops = self.tops + t * self.graph.label_count
        units = self.units + t * self.graph.label_count
        tops.fill(trellis.labels(), ring.zero)
        for sums in self.total, self.gradient:
            sums.fill(trellis.labels(), 0)
        for branch in self._branches() if ring.one == 0 else ():  # only logarithms need a top
            tops[labels[branch]] = maximum(tops[labels[branch]], self._branch(t, branch))
        for branch in self._branches():
            self.total[labels[branch]] += ring.influence(
                self._branch(t, branch), tops[labels[branch]]
            )
        for label in trellis.labels():
            trellis.mass.values[label] = ring.from_influence(self.total[label], tops[label])
        for bit in range(1 + self.wanted):
            self.work.output(0, t, bit)  # for its doubts
            self._seed_bit(
                bit, self.given[1][t * self.wanted + bit - 1] if bit else self.given[0][t]
            )
        for label in trellis.labels():
            units[label] = _per_unit(self.gradient[label], self.total[label])

    def _seed_bit(self, bit: int, given: Lanes) -> None:
        trellis = self.trellis
        ring = self.ring
        tops = self.side_tops
        totals = self.side_totals
        tops.fill(range(2), ring.zero)
        totals.fill(range(2), 0)
        for label in trellis.labels():
            side = trellis.bit_of(label, bit)
            weight = trellis.weight_of(label, without=bit)
            mass = trellis.mass.values[label]
            self.term[label] = mass if weight is None else ring.times(mass, weight)
            tops[side] = maximum(tops[side], self.term[label])
        for label in trellis.labels():
            side = trellis.bit_of(label, bit)
            self.term[label] = ring.influence(self.term[label], tops[side])
            totals[side] += self.term[label]
        given = totals.kind(given)
        totals[0] = _per_unit(given, totals[0])
        totals[1] = _per_unit(-given, totals[1])
        for label in trellis.labels():
            unit = totals[trellis.bit_of(label, bit)]
            self.gradient[label] = fma(self.term[label], unit, self.gradient[label])

    def _seed(self, t: Int, branch: Any) -> Lanes:
        at = t * self.graph.label_count + self.graph.labels[branch]
        return self.ring.influence(self._branch(t, branch), self.tops[at]) * self.units[at]

    def propagate(self, t: Int, *, through_alpha: bool) -> None:
        """Carry the gradient through one step of a recursion, into `passed` by label."""
        trellis = self.trellis
        graph = self.graph
        ring = self.ring
        metrics: Vectors = (self.work.alphas if through_alpha else self.betas) + t * graph.states
        ends = graph.sources if through_alpha else graph.targets
        labels = graph.source_labels if through_alpha else graph.labels
        trellis.weigh_labels(None)
        self.passed.fill(trellis.labels(), 0)
        for state in trellis.states():
            own = through_alpha and [self._seed(t, 2 * state + side) for side in range(2)]
            self.next[state] = own[0] + own[1] if own else 0
        for state in trellis.states():
            branches = 2 * state, 2 * state + 1
            terms = [ring.times(metrics[ends[b]], trellis.gamma[labels[b]]) for b in branches]
            shares = [ring.influence(term, maximum(*terms)) for term in terms]
            unit = _per_unit(self.carried[state], shares[0] + shares[1])
            for branch, share in zip(branches, shares, strict=True):
                flow = unit * share if through_alpha else fma(unit, share, self._seed(t, branch))
                self.next[ends[branch]] += flow
                self.passed[labels[branch]] += flow
        trellis.copy(self.carried, self.next)

    def collect(self, t: Int, *, is_first: bool) -> None:
        """Add what passed the labels to the gradients of the step's inputs."""
        for bit in range(self.trellis.first_bit, self.graph.bits):
            self.side_totals.fill(range(2), 0)
            for label in self.trellis.labels():
                self.side_totals[self.trellis.bit_of(label, bit)] += self.passed[label]
            share = (self.side_totals[0] - self.side_totals[1]) * 0.5
            result = (
                self.results[1] + (t * self.work.outputs + bit - 1) if bit else self.results[0] + t
            )
            if not is_first:
                share += result[0]
            elif 0 < bit <= self.wanted:  # an extrinsic leaves its own input out
                share -= self.given[1][t * self.wanted + bit - 1]
            result[0] = share


@Kernel
def differentiate(job: Job, given: Any, wanted: int, results: Any, start: Int, stop: Int) -> None:
    """From the gradients of `decode`'s outputs to those of the priors and the LLRs."""
    work = Segments(job)
    flows = _Flows(work, wanted)
    trellis = work.trellis
    steps = job.steps
    allocated()
    for at in loop(start, stop, job.width):
        work.begin(at)
        work.read(0, steps)
        work.run_forward(steps)
        flows.given[0].fill(loop(0, steps), 0)
        work.bundle.read(flows.given[0], given[0], 0, steps)
        if wanted:
            work.bundle.read(flows.given[1], given[1], 0, steps * wanted)
        for t in loop(steps - 1, -1, -1):
            trellis.copy(flows.betas + t * job.graph.states, trellis.beta)
            work.weigh(t, again=True)
            flows.seed_labels(t)
            trellis.step_back()
        for through_alpha in True, False:
            flows.carried.fill(trellis.states(), 0)
            for t in loop(steps - 1, -1, -1) if through_alpha else loop(0, steps):
                work.weigh(t, again=True)
                flows.propagate(t, through_alpha=through_alpha)
                flows.collect(t, is_first=through_alpha)
        if job.prior is not None:
            work.bundle.write(flows.results[0], results[0], 0, steps)
        work.bundle.write(flows.results[1], results[1], 0, steps * work.outputs)
        work.report()
