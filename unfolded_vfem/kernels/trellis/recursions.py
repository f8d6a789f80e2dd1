"""One step of the BCJR recursions, with frames in the vector lanes.

An unrolled graph keeps the states in registers. The order of operations is the same without, so
both give the same bits.
"""

from collections.abc import Iterable
from typing import Any

from ..simd.lanes import Kind, Lanes, maximum
from ..simd.memory import Vectors, array, local
from ..simd.trace import Cell, Index, steps
from .graph import Graph
from .semirings import Semiring


class Sums:
    """Sums in a semiring. Unrolled, each starts with its first term rather than with zero."""

    def __init__(self, trellis: "Recursions", count: Index) -> None:
        self.trellis = trellis
        self.count = count
        self.values = array(count, trellis.wide, in_registers=isinstance(count, int))
        self.started: set[int] = set()

    def clear(self) -> None:
        self.values.fill(self.trellis.each(0, self.count), self.trellis.ring.zero)
        self.started.clear()

    def add(self, index: Index, a: Lanes, b: Lanes | None) -> None:
        """Add the product of a and b, where None stands for one."""
        ring = self.trellis.ring
        old = self.values[index]
        if isinstance(index, int) and index not in self.started:
            self.started.add(index)
            self.values[index] = a if b is None else ring.times(a, b)
        else:
            self.values[index] = ring.plus(old, a) if b is None else ring.plus_product(old, a, b)


class Recursions:
    """`weights` [bits, 2] are those of one step's bit values. `has_prior` is for bit 0's."""

    def __init__(self, ring: Semiring, graph: Graph, narrow: Kind, *, has_prior: bool) -> None:
        self.ring = ring
        self.graph = graph
        self.narrow = narrow
        self.wide = ring.kind(narrow)
        self.each = steps(unrolled=graph.is_unrolled)
        self.first_bit = 0 if has_prior else 1
        self.alpha, self.beta, self.fresh = (self.by(graph.states) for _ in range(3))
        self.gamma = self.by(graph.label_count)
        self.weights = local(2 * graph.bits, self.wide)
        self.mass = Sums(self, graph.label_count)
        self.sides = Sums(self, 2)

    def by(self, count: Index) -> Vectors:
        return array(count, self.wide, in_registers=self.graph.is_unrolled)

    def states(self) -> Iterable[Index]:
        return self.each(0, self.graph.states)

    def labels(self) -> Iterable[Index]:
        return self.each(0, self.graph.label_count)

    def bit_of(self, label: Index, bit: int) -> Index:
        return self.graph.patterns[label] >> bit & 1

    def copy(self, target: Vectors, source: Vectors) -> None:
        for state in self.states():
            target[state] = source[state]

    def peak(self, metrics: Vectors) -> Lanes:
        if self.graph.is_unrolled:  # in a tree, since the next step waits for it
            tops = [metrics[state] for state in self.states()]
            while len(tops) > 1:
                tops = [maximum(*pair) for pair in zip(tops[::2], tops[1::2], strict=True)]
            return tops[0]
        top = Cell(metrics[0])
        for state in self.states():
            top.value = maximum(top.value, metrics[state])
        return top.value

    def weight_of(self, label: Index, *, without: int = 0) -> Lanes | None:
        """The product over a label's bits, but for the coded bit `without`."""
        product = None
        for bit in range(self.first_bit, self.graph.bits):
            if bit == 0 or bit != without:
                weight = self.weights[2 * bit + self.bit_of(label, bit)]
                product = weight if product is None else self.ring.times(product, weight)
        return product

    def weigh_labels(self, scale: Lanes | None) -> None:
        for label in self.labels():
            weight: Any = self.weight_of(label)
            self.gamma[label] = weight if scale is None else self.ring.times(weight, scale)

    def _advance(self, metrics: Vectors, ends: Any, labels: Any) -> Lanes:
        """Returns the factor that kept the metrics in range."""
        ring = self.ring
        gamma = self.gamma
        scale = ring.normaliser(self.peak(metrics))
        self.weigh_labels(scale)
        for state in self.states():
            first = 2 * state
            second = 2 * state + 1
            term = ring.times(metrics[ends[first]], gamma[labels[first]])
            self.fresh[state] = ring.plus_product(
                term, metrics[ends[second]], gamma[labels[second]]
            )
        self.copy(metrics, self.fresh)
        return scale

    def step_forward(self) -> Lanes:
        return self._advance(self.alpha, self.graph.sources, self.graph.source_labels)

    def step_back(self) -> None:
        self._advance(self.beta, self.graph.targets, self.graph.labels)

    def gather_mass(self, alpha: Vectors) -> None:
        """Each label's sum of alpha before the step times beta after it."""
        self.mass.clear()
        for state in self.states():
            past = alpha[state]
            for branch in 2 * state, 2 * state + 1:
                self.mass.add(
                    self.graph.labels[branch], past, self.beta[self.graph.targets[branch]]
                )

    def marginals(self, bit: int) -> tuple[Lanes, Lanes]:
        """The total weights of the bit's values. A coded bit's own weight is left out."""
        self.sides.clear()
        for label in self.labels():
            weight = self.weight_of(label, without=bit)
            self.sides.add(self.bit_of(label, bit), self.mass.values[label], weight)
        return self.sides.values[0], self.sides.values[1]
