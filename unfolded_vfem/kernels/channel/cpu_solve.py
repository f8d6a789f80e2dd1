"""Solves, one at a time or by turns with the prior and the noise."""

from ..simd.jit import Kernel
from ..simd.lanes import Lanes, maximum, minimum
from ..simd.matrices import NUMBER
from ..simd.memory import Pointer, allocated
from ..simd.trace import Cell, Index, Int, loop, when
from .records import Prior, Solved, Systems, Turned, Turns
from .solver import PriorMaker, Solver, misfit_of, trace


@Kernel
def complete_prior(prior: Prior, users: Int, rank: Int, start: Int, stop: Int) -> None:
    maker = PriorMaker(users, rank, prior.covariance.kind)
    allocated()
    for frame in loop(start, stop):
        maker.complete(prior, frame)


@Kernel
def solve(axes: Systems, solved: Solved, level: Pointer, start: Int, stop: Int) -> None:
    solver = Solver(axes, solved)
    allocated()
    for frame in loop(start, stop):
        solver.solve(frame, NUMBER(level[frame]))


class _Turner:
    def __init__(self, axes: Systems, solved: Solved, given: Turns, found: Turned) -> None:
        self.axes = axes
        self.solved = solved
        self.given = given
        self.found = found
        self.maker = PriorMaker(axes.users, axes.rank, solved.evidence.gram.kind)
        self.solver = Solver(axes, solved)

    def _set_floor(self, frame: Index, power: Lanes) -> None:
        """For all users' `power` together."""
        given = self.given
        least = power * given.floor.dropped[frame] + given.floor.rounding[frame]
        first_guess = NUMBER(given.level[frame]) * given.rule.is_raised
        self.found.least_level[frame] = maximum(least, first_guess)

    def _floored(self, frame: Index, level: Lanes) -> Lanes:
        return maximum(level, NUMBER(self.found.least_level[frame]) * self.given.rule.is_floored)

    def _correct_powers(self, frame: Index) -> None:
        given = self.given
        _, prior, posterior = self.solved
        total = Cell(NUMBER(0))
        for user in loop(0, self.axes.users):
            place = frame * self.axes.users + user
            power, spread, scatter = (
                trace(self.maker.of(x, frame).part(user, self.axes.rank))
                for x in (prior.covariance, posterior.spread, posterior.scatter)
            )
            expected = maximum(power * self.axes.draws - spread, 1e-12)
            ratio = minimum(scatter / expected, 1e4)
            corrected = maximum(ratio * given.powers[place], given.least_power)
            self.maker.set_power(prior, given.shape, place, corrected)
            total.value += corrected
        self._set_floor(frame, total.value)

    def _turn(self, frame: Index, turn: Index, level: Cell) -> None:
        given = self.given
        _, prior, posterior = self.solved
        with when((given.rule.fitted_turns >> turn & 1) > 0):
            misfit = misfit_of(self.axes, self.solved, frame, level.value)
            level.value = (misfit.of_mean + level.value) / (1 - misfit.fitted + given.counted)
        with when(turn < 1):
            self._correct_powers(frame)
        with when((turn > 0) & (given.adapts > 0)):
            sums = [posterior.scatter, posterior.spread, self.found.centre.covariance]
            self.maker.adapt(prior, frame, sums, NUMBER(given.weight[frame]), self.axes.draws)
        self.maker.complete(prior, frame)
        with when(turn < 1):
            self.maker.copy(self.found.centre, prior, frame)
        level.value = self._floored(frame, level.value)

    def run(self, frame: Index) -> None:
        given = self.given
        self.maker.copy(self.solved.prior, given.prior, frame)
        power = Cell(NUMBER(0))
        for place in loop(frame * self.axes.users, (frame + 1) * self.axes.users):
            power.value += given.powers[place]
        self._set_floor(frame, power.value)
        level = Cell(self._floored(frame, NUMBER(given.level[frame])))
        for turn in loop(0, given.count + 1):
            self.solver.solve(frame, level.value)
            with when(turn < given.count):
                self._turn(frame, turn, level)
        self.found.level[frame] = level.value


@Kernel
def take_turns(
    axes: Systems, solved: Solved, given: Turns, found: Turned, start: Int, stop: Int
) -> None:
    turner = _Turner(axes, solved, given, found)
    allocated()
    for frame in loop(start, stop):
        turner.run(frame)
