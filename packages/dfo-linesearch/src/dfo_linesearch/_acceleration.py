"""Step 3 of LOG-DFL: any point whose merit is at most that of the sweep's end."""

import numpy as np

from dfo_core.engine import Array, Merit, Point, Problem, Steps, VariableScales, WeightSchedule
from dfo_linesearch._backoff import Backoff
from dfo_linesearch._line_search import LineSearch
from dfo_linesearch._parameters import Parameters
from dfo_linesearch._sqp import Sqp
from dfo_linesearch._sweep import Sweep

# Forward differences over more than this share of a variable are too biased to use.
_COARSEST = 1e-3


class Acceleration:
    """The published accelerations S1 and S2, as far as `moves` names them."""

    def __init__(
        self,
        parameters: Parameters,
        problem: Problem,
        scales: VariableScales,
        merit: Merit,
        moves: str = "S1+S2",
    ) -> None:
        self._problem, self._scales, self._merit, self._moves = problem, scales, merit, moves
        self._search = LineSearch.of(problem, parameters)

    def begin(self) -> Steps[Point]:
        """The point for the first sweep."""
        yield from ()
        return self._problem.start

    def accelerate(self, sweep: Sweep, longest: float, tightened: bool) -> Steps[Point]:
        """`longest` is the sweep's step, and `tightened` says that the weights fell after it."""
        self._merit.admit(point := sweep.point)
        if "S1" in self._moves:
            point = yield from self._search.onward(self._merit, sweep.start, point)
        return self.best_in_history(point) if tightened and "S2" in self._moves else point

    def best_in_history(self, point: Point) -> Point:
        archive = self._problem.archive
        merits = self._merit.of(*archive.values())
        index = int(merits.argmin())
        return archive.point(index) if merits[index] < self._merit(point) else point

    def multipliers(self, point: Point) -> Array:
        return self._merit.multipliers(point.c)

    def has_solved(self, point: Point) -> bool:
        """Whether these steps have converged to a point that is as good as this one."""
        return False

    def restart(self) -> None:
        """Forget what was learnt in other units."""


class SqpAcceleration(Acceleration):
    """The default: SQP steps follow S1 and S2, under the control of the merit function."""

    def __init__(
        self, parameters: Parameters, problem: Problem, scales: VariableScales, merit: Merit
    ) -> None:
        super().__init__(parameters, problem, scales, merit)
        self._schedule = WeightSchedule(merit, problem.feasibility_tol)
        self._first_step = parameters.initial_step
        self.restart()

    def begin(self) -> Steps[Point]:
        point = yield from self._improve(self._problem.start, None)
        self._merit.admit(point)
        return point

    def accelerate(self, sweep: Sweep, longest: float, tightened: bool) -> Steps[Point]:
        tightened |= self._schedule.keep_pace(longest / self._first_step)
        point = yield from super().accelerate(sweep, longest, tightened)
        return (yield from self._improve(point, longest if sweep.steps.any() else None))

    def restart(self) -> None:
        self._sqp = Sqp(self._problem, self._scales)
        self._fine, self._coarse = Backoff(), Backoff()
        self._solution: tuple[Point, float] | None = None

    def multipliers(self, point: Point) -> Array:
        return self._sqp.multipliers

    def has_solved(self, point: Point) -> bool:
        if self._solution is None or point.violation > self._problem.feasibility_tol:
            return False
        solution, precision = self._solution
        tolerated = np.abs(self._sqp.multipliers) @ self._problem.violations(point.c)
        return bool(
            abs(point.f - solution.f) <= 3 * precision + tolerated
        ) or self._scales.is_negligible(point.x, (point.x - solution.x) / 10)

    def _improve(self, point: Point, spacing: float | None) -> Steps[Point]:
        """A point whose merit is at most that of `point`, with weights lowered as needed.

        `spacing` is the step of the sweep before, if that sweep moved.
        """
        if self.has_solved(point):
            return point
        if self._fine.is_due():
            descent = yield from self._sqp.descend(point, self._merit.barrier, 0.0)
            self._fine.record(descent.productive)
            if descent.precision is not None:
                self._solution = descent.path[-1], descent.precision
                self._schedule.centre_on(descent.path[-1], self._sqp.multipliers)
            point = self._adopt(point, descent.path)
            if descent.productive:
                return point
        if spacing is not None and self._coarse.is_due():
            # The sweep made progress where short differences do not, as happens in noise.
            spacing = min(spacing, _COARSEST)
            descent = yield from self._sqp.descend(point, self._merit.barrier, spacing)
            self._coarse.record(descent.productive)
            point = self._adopt(point, descent.path)
        return point

    def _adopt(self, point: Point, path: list[Point]) -> Point:
        if path:
            self._schedule.make_room(point, path[-1])
        return min([*reversed(path), point], key=self._merit)
