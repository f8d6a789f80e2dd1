"""The check rules, on vectors.

A rule `take`s a check's inputs in rising order and `give`s its outputs in falling order. For the
gradient, `pull` follows each `give`, and then `gradient` goes in rising order again.
"""

from collections.abc import Sequence
from typing import Any

from ..simd.functions import log_ratio, quick_exp, times_sign
from ..simd.lanes import Kind, Lanes, fma, maximum, minimum, select
from ..simd.memory import Vectors
from ..simd.trace import Cell, Int
from .layout import Layout

Pair = Sequence[Lanes]


class MinSum:
    def __init__(self, layout: Layout, limit: Any) -> None:
        self.kind = layout.kind
        self.limit = limit

    def begin(self) -> None:
        self.least = Cell(self.kind(self.limit))
        self.second = Cell(self.kind(self.limit))
        self.sign = Cell(self.kind(1))
        self.to_least = Cell(self.kind(0))
        self.to_second = Cell(self.kind(0))

    def take(self, edge: Int, t: Lanes) -> None:
        self.second.value = minimum(self.second.value, maximum(self.least.value, abs(t)))
        self.least.value = minimum(self.least.value, abs(t))
        self.sign.value = times_sign(self.sign.value, t)

    def give(self, edge: Int, t: Lanes) -> tuple[Lanes, Lanes]:
        """The output's size, and a vector with its sign."""
        size = select(abs(t).equals(self.least.value), self.second.value, self.least.value)
        return size, times_sign(self.sign.value, t)

    def begin_pulling(self, inputs: Vectors, edges: Any) -> None:
        """Among equal inputs, the first is the least and the next the second."""
        self.places = Cell(self.kind(-1)), Cell(self.kind(-1))
        for edge in edges:
            size = abs(inputs[edge])
            first, second = self.places
            is_first = size.equals(self.least.value) & (first.value < 0)
            is_second = size.equals(self.second.value) & (second.value < 0) & ~is_first
            first.value = select(is_first, self.kind(edge), first.value)
            second.value = select(is_second, self.kind(edge), second.value)

    def pull(self, edge: Int, t: Lanes, gradient: Lanes) -> None:
        by_size = times_sign(gradient, self.give(edge, t)[1])
        is_least = self.places[0].value.equals(edge)
        self.to_least.value += select(is_least, 0, by_size)
        self.to_second.value += select(is_least, by_size, 0)

    def gradient(self, edge: Int, t: Lanes) -> Lanes:
        first, second = (place.value.equals(edge) for place in self.places)
        return times_sign(
            select(first, self.to_least.value, select(second, self.to_second.value, 0)), t
        )


def _combined(a: Pair, b: Pair) -> Pair:
    """The weights of the XOR of two bits."""
    return fma(a[1], b[1], a[0] * b[0]), fma(a[0], b[1], a[1] * b[0])


class _Pairs:
    def __init__(self, layout: Layout) -> None:
        self.values = layout.by_edge(2)

    def __getitem__(self, index: Any) -> Pair:
        return self.values[2 * index], self.values[2 * index + 1]

    def __setitem__(self, index: Any, pair: Sequence[Any]) -> None:
        self.values[2 * index], self.values[2 * index + 1] = pair


class _Running:
    def __init__(self, kind: Kind, *first: float) -> None:
        self.cells = [Cell(kind(value)) for value in first]

    def get(self) -> Pair:
        return [cell.value for cell in self.cells]

    def absorb(self, weights: Pair, added: Pair | None = None, *, is_first: bool = False) -> None:
        for index, value in enumerate(weights if is_first else _combined(self.get(), weights)):
            self.cells[index].value = value if added is None else value + added[index]


class SumProduct:
    """Products of the weights before and after each edge, with no subtraction that loses digits.

    They are those of the inputs' sizes, and the signs are multiplied apart. A bit's likelier value
    weighs one, so that half of the products fall away. With `normalises` its two weights add up to
    one instead, which costs a division and keeps a long check from overflowing.
    """

    def __init__(self, layout: Layout, limit: Any, *, normalises: bool) -> None:
        self.kind = layout.kind
        self.limit = limit
        self.normalises = normalises
        self.weights, self.before, self.after, self.pulled = (_Pairs(layout) for _ in range(4))
        self.partial = layout.by_edge()
        self.is_pulling = False

    def begin(self) -> None:
        self.rising = _Running(self.kind, 1, 0)
        self.falling = _Running(self.kind, 1, 0)
        self.sign = Cell(self.kind(1))
        self.is_pulling = False

    def take(self, edge: Int, t: Lanes) -> None:
        odds = quick_exp(-abs(t))
        likelier = self.kind(1)
        if self.normalises:
            likelier = 1 / (1 + odds)
            odds = odds * likelier
        weights = likelier, odds
        self.sign.value = times_sign(self.sign.value, t)
        self.weights[edge] = weights
        self.before[edge] = self.rising.get()
        self.rising.absorb(weights, is_first=isinstance(edge, int) and edge == 0)
        self.last = edge if isinstance(edge, int) else None

    def give(self, edge: Int, t: Lanes) -> tuple[Lanes, Lanes]:
        if self.is_pulling:
            self.after[edge] = self.falling.get()
        # Unrolled, the products with an empty side are known, and left out.
        is_last = self.last is not None and edge == self.last
        if is_last or (self.last is not None and edge == 0):
            self.others = self.before[edge] if is_last else self.falling.get()
        else:
            self.others = _combined(self.before[edge], self.falling.get())
        self.falling.absorb(self.weights[edge], is_first=is_last)
        even, odd = self.others
        size = abs(log_ratio(even, odd))  # near zero, rounding may turn it negative
        return minimum(size, self.limit), times_sign(self.sign.value, t)

    def begin_pulling(self, inputs: Vectors, edges: Any) -> None:
        self.is_pulling = True
        self.from_later = _Running(self.kind, 0, 0)
        self.from_earlier = _Running(self.kind, 0, 0)

    def _share(self, edge: Int, adjoint: Pair, rest: Pair) -> Lanes:
        by_weight = _combined(adjoint, rest)
        weights = self.weights[edge]
        return (by_weight[0] * weights[0] - by_weight[1] * weights[1]) * 0.5

    def pull(self, edge: Int, t: Lanes, gradient: Lanes) -> None:
        floor = 1e-300 if self.kind.is_double else 1e-35
        zero, one = (maximum(weight, floor) for weight in self.others)
        by_size = times_sign(gradient, times_sign(self.sign.value, t))
        self.pulled[edge] = pulled = by_size / zero, -by_size / one
        self.partial[edge] = self._share(edge, self.from_later.get(), self.before[edge])
        self.from_later.absorb(self.weights[edge], _combined(pulled, self.after[edge]))

    def gradient(self, edge: Int, t: Lanes) -> Lanes:
        share = self._share(edge, self.from_earlier.get(), self.after[edge])
        self.from_earlier.absorb(
            self.weights[edge], _combined(self.pulled[edge], self.before[edge])
        )
        return times_sign(self.partial[edge] + share, t)
