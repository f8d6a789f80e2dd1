"""Small matrices of one frame, with a row in the lanes. A complex number takes two lanes.

A `room` is working memory whose rows are filled up to whole vectors, with anything. A `stored`
matrix lies in a tensor, so it is read by entries or copied. Single numbers are of kind `NUMBER`.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from .complex import Complex
from .lanes import WIDTH, Kind, Lanes, Scalar, fma, select, shuffle
from .lines import pieces
from .memory import Pointer, scratch
from .processor import chosen_processor
from .trace import I32, Cell, Emitter, Index, Int, as_int, least, loop, when

NUMBER = Kind(is_double=True, width=1)
REAL = 1
COMPLEX = 2


def picked(vector: Lanes, picks: list[int]) -> Lanes:
    return Lanes(shuffle(vector.value, vector.value, picks), vector.kind.of_width(len(picks)))


def in_all_lanes(number: Lanes, like: Lanes) -> Lanes:
    return like.kind(Scalar(Emitter.code.extract_element(number.value, I32(0))))


def scaled(vector: Lanes, factor: Lanes) -> Lanes:
    return vector * in_all_lanes(factor, vector)


def pair_sums(vector: Lanes) -> Lanes:
    """Half as wide."""
    first, second = (list(range(part, vector.kind.width, 2)) for part in range(2))
    return picked(vector, first) + picked(vector, second)


def doubled(vector: Lanes) -> Lanes:
    """Twice as wide: real factors for complex numbers."""
    return picked(vector, [lane // 2 for lane in range(2 * vector.kind.width)])


def lane_sum(vector: Lanes) -> Lanes:
    while vector.kind.width > 1:
        half = vector.kind.width // 2
        vector = picked(vector, list(range(half))) + picked(vector, list(range(half, 2 * half)))
    return NUMBER(vector)


def _signed(vector: Lanes, signs: list[float]) -> Lanes:
    kind = vector.kind
    return vector * vector.like(kind.type([kind.scalar(x) for x in signs * (kind.width // 2)]))


def conjugate(vector: Lanes) -> Lanes:
    return _signed(vector, [1.0, -1.0])


def times_j(vector: Lanes) -> Lanes:
    return _signed(picked(vector, [lane ^ 1 for lane in range(vector.kind.width)]), [-1.0, 1.0])


def times(left: Lanes, right: Lanes) -> Lanes:
    lanes = range(left.kind.width)
    real = picked(left, [lane & ~1 for lane in lanes])
    return fma(real, right, picked(left, [lane | 1 for lane in lanes]) * times_j(right))


def correlation(left: Lanes, right: Lanes) -> Lanes:
    return times(conjugate(left), right)


def powers(vector: Lanes) -> Lanes:
    """Of each complex number, in both of its lanes."""
    return doubled(pair_sums(vector * vector))


def turned(vector: Lanes, factor: Complex) -> Lanes:
    return fma(vector, in_all_lanes(factor.real, vector), scaled(times_j(vector), factor.imag))


class Matrix(NamedTuple):
    """The strides count floats."""

    data: Pointer
    rows: Index
    columns: Index
    parts: int
    row_stride: Index
    column_stride: Index
    is_conjugate: bool = False

    def transposed(self) -> "Matrix":
        return self._replace(
            rows=self.columns,
            columns=self.rows,
            row_stride=self.column_stride,
            column_stride=self.row_stride,
        )

    def conj(self) -> "Matrix":
        """Only `product` minds it."""
        return self._replace(is_conjugate=not self.is_conjugate)

    def at(self, row: Index, column: Index = 0) -> Pointer:
        return self.data + (row * self.row_stride + column * self.column_stride)

    def some_rows(self, first: Index, count: Index = 1) -> "Matrix":
        return self._replace(data=self.at(first), rows=count)

    def some_columns(self, first: Index, count: Index) -> "Matrix":
        return self._replace(data=self.at(0, first), columns=count)

    def part(self, number: Index, rows: Index) -> "Matrix":
        """One of the matrices of so many `rows` that lie below each other."""
        return self.some_rows(number * rows, rows)

    def folded(self, row: Index, rows: Index, columns: Index) -> "Matrix":
        """One row as a matrix. It counts as stored, but whole vectors may be read of it."""
        return stored(self.at(row), rows, columns, parts=self.parts)

    def number(self, row: Index, column: Index) -> Lanes:
        """The real part."""
        return NUMBER(self.at(row, column)[0])

    def entry(self, row: Index, column: Index) -> Complex:
        return Complex(self.number(row, column), NUMBER(self.at(row, column)[1]))

    def set(self, row: Index, column: Index, *parts: Lanes | float) -> None:
        for offset, part in enumerate(parts):
            self.at(row, column)[offset] = part

    def vectors(self) -> Iterator[Int]:
        """Where those of a row start."""
        return loop(0, self.parts * self.columns, WIDTH)


def stored(
    data: Pointer, rows: Index, columns: Index, number: Index = 0, *, parts: int = COMPLEX
) -> Matrix:
    """The matrix of this `number` in a contiguous tensor."""
    stride = parts * columns
    return Matrix(data + number * rows * stride, rows, columns, parts, stride, parts)


def room(rows: Index, columns: Index, kind: Kind, *, parts: int = COMPLEX) -> Matrix:
    vectors = (as_int(columns) * parts + WIDTH - 1) // WIDTH
    memory = scratch(rows * vectors + 1, kind)  # one more, for reading from within a row
    return Matrix(memory.scalars, rows, columns, parts, vectors * WIDTH, parts)


def packed(rows: Index, columns: Index, kind: Kind, *, parts: int = COMPLEX) -> Matrix:
    """Working memory that is laid out as a stored matrix is."""
    return room(1, rows * columns, kind, parts=parts).folded(0, rows, columns)


def copy(target: Matrix, source: Matrix) -> None:
    """Either may be stored. Nothing beside the source's entries is written."""
    length = as_int(source.parts * source.columns)
    with when(length >= WIDTH):
        for row in loop(0, source.rows):
            for first in loop(0, length, WIDTH):
                at = least(first, length - WIDTH)  # the last vector steps back to be full
                target.at(row).store(at, source.at(row).load(at))
    with when(length < WIDTH):
        copy_entries(target, source)


def copy_entries(target: Matrix, source: Matrix) -> None:
    """The same for any strides."""
    for row in loop(0, source.rows):
        for column in loop(0, source.columns):
            target.at(row, column).store(0, source.at(row, column).load(0, source.parts))


def assign(target: Matrix, function: Callable[..., Lanes], *sources: Matrix) -> None:
    """Vector by vector, for rooms of one shape."""
    for row in loop(0, target.rows):
        for at in target.vectors():
            target.at(row).store(at, function(*(each.at(row).load(at) for each in sources)))


def clear(target: Matrix) -> None:
    assign(target, lambda: target.data.kind(0))


def summed(function: Callable[..., Lanes], *sources: Matrix) -> Lanes:
    """Over all floats of `function`'s results, for rooms of one shape."""
    first = sources[0]
    kind = first.data.kind
    total = Cell(kind(0))
    for at in first.vectors():
        is_inside = kind.lane_numbers() < first.parts * first.columns - at
        for row in loop(0, first.rows):
            value = function(*(each.at(row).load(at) for each in sources))
            total.value += select(is_inside, value, 0)
    return lane_sum(total.value)


def energy(source: Matrix) -> Lanes:
    return summed(lambda vector: vector * vector, source)


def product(target: Matrix, left: Matrix, right: Matrix) -> None:
    """Into a room, from any `left` and a room on the `right`."""
    kind = target.data.kind
    at_once = 4 if "+avx512f" in chosen_processor().features else 2  # what the registers hold
    for at in right.vectors():
        for first in loop(0, left.rows, at_once):
            rows = [least(first + offset, left.rows - 1) for offset in range(at_once)]
            sums = [[Cell(kind(0)) for _ in range(left.parts)] for _ in rows]
            for k in loop(0, left.columns):
                vector = right.at(k).load(at)
                for row, by_part in zip(rows, sums, strict=True):
                    for part, total in enumerate(by_part):
                        total.value = fma(vector, left.at(row, k)[part], total.value)
            for row, (of_real, *of_imaginary) in zip(rows, sums, strict=True):
                value = of_real.value
                for total in of_imaginary:  # a conj(b) is conj(conj(a) b)
                    is_negated = left.is_conjugate != right.is_conjugate
                    value += times_j(-total.value if is_negated else total.value)
                target.at(row).store(at, conjugate(value) if right.is_conjugate else value)


def assign_stored(
    target: Pointer, floats: Index, function: Callable[..., Lanes], *sources: Pointer
) -> None:
    """`assign` for so many contiguous `floats`."""
    for at, width in pieces(as_int(floats)):
        target.store(at, function(*(each.load(at, width) for each in sources)))


def dot(left: Pointer, right: Pointer, floats: Index) -> Lanes:
    """Of contiguous floats, in double precision. Of complex numbers it is Re sum conj(a) b."""
    totals = {width: Cell(NUMBER.of_width(width)(0)) for width in (WIDTH, 1)}
    for at, width in pieces(as_int(floats)):
        own = totals[width]
        own.value = fma(own.value.kind(left.load(at, width)), right.load(at, width), own.value)
    return lane_sum(totals[WIDTH].value) + totals[1].value
