"""The Gaussian belief of one frame. Its state lies in the kernel's tensors."""

import math
from typing import NamedTuple

from ..cholesky.tensor import LOADING
from ..simd.functions import log_ratio
from ..simd.lanes import WIDTH, Kind, Lanes, fma, maximum, minimum, select
from ..simd.matrices import (
    NUMBER,
    REAL,
    Matrix,
    assign,
    assign_stored,
    clear,
    copy,
    copy_entries,
    dot,
    product,
    room,
    scaled,
    stored,
    times_j,
)
from ..simd.memory import Pointer
from ..simd.trace import Cell, Index, choose, least, loop, when
from .records import Prior, Solved, Systems


class Inverter:
    """Turns its `root`, of which the upper triangle is read, into `cholesky.inverse_root` of it.

    Eliminating below a pivot makes the Schur complement to its right, and the root to its left.
    """

    def __init__(self, size: Index, kind: Kind) -> None:
        self.size = size
        self.kind = kind
        self.root = room(size, size, kind)
        self._diagonal = room(1, size, kind, parts=REAL)
        self._factors = room(1, size, kind)

    def _eliminate(self, j: Index, pivot: Lanes) -> None:
        root = self.root
        for i in loop(j + 1, self.size):
            real, imaginary = root.entry(j, i).scaled(1 / pivot)
            self._factors.set(0, i, -real, imaginary)
            root.set(i, j, 0.0, 0.0)
        root.set(j, j, 1.0, 0.0)
        for at in root.vectors():
            own = root.at(j).load(at)
            quarter_turned = times_j(own)
            last = choose(at > 2 * j, least((at + WIDTH) // 2, self.size), self.size)
            for i in loop(j + 1, last):
                factor = self._factors.at(0, i)
                rest = fma(own, factor[0], root.at(i).load(at))
                root.at(i).store(at, fma(quarter_turned, factor[1], rest))
            is_lower = self.kind.lane_numbers() < 2 * j + 2 - at
            root.at(j).store(at, select(is_lower, scaled(own, 1 / pivot.sqrt()), 0))

    def invert(self) -> Lanes:
        """Returns the log determinant."""
        rounding = 2.0 ** (-52 if self.kind.is_double else -23)
        for j in loop(0, self.size):
            self._diagonal.set(0, j, self.root.number(j, j))
        log_det = Cell(NUMBER(0))
        for j in loop(0, self.size):
            smallest = self._diagonal.number(0, j) * rounding
            pivot = maximum(smallest, fma(smallest, LOADING, self.root.number(j, j)))
            log_det.value += log_ratio(pivot, 1)
            self._eliminate(j, pivot)
        return log_det.value

    def load(self, gram: Matrix, scale: Lanes) -> None:
        copy(self.root, gram)
        assign(self.root, lambda vector: scaled(vector, scale), self.root)

    def add_block(self, first: Index, block: Matrix) -> None:
        """On the diagonal."""
        for row in loop(0, block.rows):
            own = self.root.at(first + row, first)
            assign_stored(own, 2 * block.columns, Lanes.__add__, own, block.at(row))


def by_user(values: Pointer, users: Index, rank: Index, frame: Index) -> Matrix:
    """A frame of [B, K, R, R], with the users' matrices below each other."""
    return stored(values, users * rank, rank, frame)


def trace(matrix: Matrix) -> Lanes:
    total = Cell(NUMBER(0))
    for row in loop(0, matrix.rows):
        total.value += matrix.number(row, row)
    return total.value


class Powers(NamedTuple):
    total: Lanes
    least: Lanes


def powers_of(covariances: Pointer, axes: Systems, frame: Index) -> Powers:
    """Of all users."""
    total = Cell(NUMBER(0))
    weakest = Cell(NUMBER(math.inf))
    for user in loop(0, axes.users):
        power = trace(by_user(covariances, axes.users, axes.rank, frame).part(user, axes.rank))
        total.value += power
        weakest.value = minimum(power, weakest.value)
    return Powers(total.value, weakest.value)


def inner(left: Matrix, right: Matrix) -> Lanes:
    """Re sum conj(left) right, of stored matrices."""
    return dot(left.data, right.data, 2 * left.rows * left.columns)


class PriorMaker:
    def __init__(self, users: Index, rank: Index, kind: Kind) -> None:
        self.users = users
        self.rank = rank
        self._inverter = Inverter(rank, kind)
        self._square = room(rank, rank, kind)

    def of(self, values: Pointer, frame: Index) -> Matrix:
        return by_user(values, self.users, self.rank, frame)

    def complete(self, prior: Prior, frame: Index) -> None:
        """From its covariance."""
        root = self._inverter.root
        log_det = Cell(NUMBER(0))
        for user in loop(0, self.users):
            copy(root, self.of(prior.covariance, frame).part(user, self.rank))
            log_det.value += self._inverter.invert()
            product(self._square, root.transposed().conj(), root)
            copy(self.of(prior.precision, frame).part(user, self.rank), self._square)
        prior.log_det[frame] = log_det.value

    def copy(self, target: Prior, source: Prior, frame: Index) -> None:
        copy(self.of(target.covariance, frame), self.of(source.covariance, frame))
        copy(self.of(target.precision, frame), self.of(source.precision, frame))
        target.log_det[frame] = source.log_det[frame]

    def set_power(self, prior: Prior, shape: Pointer, place: Index, power: Lanes) -> None:
        """The covariance of the user at this `place` of [B K]."""
        target, source = (stored(x, self.rank, self.rank, place) for x in (prior.covariance, shape))
        floats = 2 * self.rank * self.rank
        assign_stored(target.data, floats, lambda vector: scaled(vector, power), source.data)

    def adapt(
        self, prior: Prior, frame: Index, sums: list[Pointer], weight: Lanes, draws: Index
    ) -> None:
        """The covariance, from the `sums`: the scatter, the spread and the centre."""

        def mean(scatter: Lanes, spread: Lanes, centre: Lanes) -> Lanes:
            return scaled(scatter + spread + scaled(centre, weight), share)

        share = 1 / (weight + draws)
        target, *sources = (self.of(x, frame).data for x in (prior.covariance, *sums))
        assign_stored(target, 2 * self.users * self.rank * self.rank, mean, *sources)


class Misfit(NamedTuple):
    of_mean: Lanes
    fitted: Lanes  # coefficients
    unexplained: Lanes  # the misfit of the mean, with its cost under the prior


def misfit_of(axes: Systems, solved: Solved, frame: Index, level: Lanes) -> Misfit:
    evidence, prior, posterior = solved
    coefficients = axes.users * axes.rank
    mean, matched = (
        stored(x, axes.draws, coefficients, frame) for x in (posterior.mean, evidence.matched)
    )
    precision, scatter, spread = (
        by_user(x, axes.users, axes.rank, frame)
        for x in (prior.precision, posterior.scatter, posterior.spread)
    )
    rest = NUMBER(evidence.energy[frame]) - inner(mean, matched)
    return Misfit(
        of_mean=maximum(NUMBER(0), rest - level * inner(precision, scatter)),
        fitted=NUMBER(axes.draws * coefficients) - inner(precision, spread),
        unexplained=maximum(NUMBER(0), rest),
    )


class Solver:
    def __init__(self, axes: Systems, solved: Solved) -> None:
        kind = solved.evidence.gram.kind
        self.axes = axes
        self.solved = solved
        self.copies = axes.antennas // axes.groups
        self._inverter = Inverter(axes.size, kind)
        self._transposed = room(axes.size, axes.size, kind)
        self._whitened = room(self.copies, axes.size, kind)
        self._mean = room(self.copies, axes.size, kind)
        self._square = room(axes.rank, axes.rank, kind)
        self._spread = room(axes.users * axes.rank, axes.rank, kind)
        self._draws = room(axes.draws, axes.rank, kind)

    def _of_frame(self, values: Pointer, frame: Index) -> Matrix:
        return by_user(values, self.axes.users, self.axes.rank, frame)

    def _sums(self, values: Pointer, frame: Index) -> Matrix:
        return stored(values, self.axes.draws, self.axes.users * self.axes.rank, frame)

    def _factorise(self, frame: Index, number: Index, system: Index, scale: Lanes) -> Lanes:
        """The matrix of this `number` among [B D G U]. Returns its log determinant."""
        evidence, prior, posterior = self.solved
        size = self.axes.size
        rank = self.axes.rank
        root = self._inverter.root
        self._inverter.load(stored(evidence.gram, size, size, number), scale)
        for first in loop(0, size, rank):
            precision = self._of_frame(prior.precision, frame).some_rows(
                system * size + first, rank
            )
            self._inverter.add_block(first, precision)
        log_det = self._inverter.invert()
        copy(stored(posterior.root, size, size, number), root)
        copy_entries(self._transposed, root.transposed())
        return log_det

    def _solve_band(self, frame: Index, first_row: Index, system: Index, scale: Lanes) -> None:
        size = self.axes.size
        matched, mean = (
            self._sums(x, frame).some_rows(first_row, self.copies).some_columns(system * size, size)
            for x in (self.solved.evidence.matched, self.solved.posterior.mean)
        )
        product(self._whitened, matched, self._transposed)
        assign(self._whitened, lambda vector: scaled(vector, scale), self._whitened)
        product(self._mean, self._whitened, self._inverter.root.conj())
        copy(mean, self._mean)

    def _add_blocks(self, number: Index, system: Index, draws: Lanes) -> None:
        size = self.axes.size
        rank = self.axes.rank
        for first in loop(0, size, rank):
            columns = self._inverter.root.some_rows(first, size - first).some_columns(first, rank)
            product(self._square, columns.transposed().conj(), columns)
            blocks = stored(self.solved.posterior.blocks, size, rank, number)
            copy(blocks.some_rows(first, rank), self._square)
            spread = self._spread.some_rows(system * size + first, rank)
            assign(spread, lambda old, new: old + scaled(new, draws), spread, self._square)

    def _write_scatter(self, frame: Index) -> None:
        posterior = self.solved.posterior
        rank = self.axes.rank
        for user in loop(0, self.axes.users):
            copy(self._draws, self._sums(posterior.mean, frame).some_columns(user * rank, rank))
            product(self._square, self._draws.transposed(), self._draws.conj())
            copy(self._of_frame(posterior.scatter, frame).part(user, rank), self._square)

    def solve(self, frame: Index, level: Lanes) -> None:
        axes = self.axes
        scale = 1 / level
        matrices = axes.kinds * axes.groups * axes.systems
        log_det = Cell(NUMBER(0))
        clear(self._spread)
        for own in loop(0, matrices):
            number = frame * matrices + own
            system = own % axes.systems
            group = own // axes.systems % axes.groups
            kind = own // (axes.systems * axes.groups)
            of_precision = self._factorise(frame, number, system, scale)
            draws = Cell(NUMBER(0))
            for band in loop(0, axes.bands):
                with when(axes.kind_of_band[band].equals(kind)):
                    self._solve_band(
                        frame, band * axes.antennas + group * self.copies, system, scale
                    )
                    draws.value += self.copies
            log_det.value -= draws.value * of_precision
            self._add_blocks(number, system, draws.value)
        self.solved.posterior.log_det[frame] = log_det.value
        copy(self._of_frame(self.solved.posterior.spread, frame), self._spread)
        self._write_scatter(frame)
