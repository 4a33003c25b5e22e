"""Step 3 of LOG-DFL in the default preset: SQP steps, under the control of the merit function."""

import numpy as np

from dfo_core.engine import Array, Merit, Point, Problem, Ruler, Schedule, Steps
from dfo_linesearch._backoff import Backoff
from dfo_linesearch._sqp import DIFFERENCE_STEP, Sqp

# Forward differences over more than this share of a variable are too biased to use.
_COARSEST = 1e-3


class StepThree:
    def __init__(self, problem: Problem, ruler: Ruler, merit: Merit) -> None:
        self._problem, self._ruler, self._merit = problem, ruler, merit
        self.schedule = Schedule(merit, problem.feasibility_tol)
        self.restart()

    def restart(self) -> None:
        self._sqp = Sqp(self._problem, self._ruler)
        self._fine, self._coarse = Backoff(), Backoff()
        self._solution: tuple[Point, float] | None = None

    @property
    def multipliers(self) -> Array:
        return self._sqp.multipliers

    def has_solved(self, point: Point) -> bool:
        """Whether the SQP steps have converged to a point that is as good as this one."""
        if self._solution is None or point.violation > self._problem.feasibility_tol:
            return False
        solution, precision = self._solution
        tolerated = np.abs(self.multipliers) @ self._problem.violations(point.c)
        return bool(
            abs(point.f - solution.f) <= 3 * precision + tolerated
        ) or self._ruler.is_negligible(point.x, (point.x - solution.x) / 10)

    def improve(self, point: Point, spacing: float | None = None) -> Steps[Point]:
        """A point whose merit is at most that of `point`, with weights lowered as needed.

        `spacing` is the step of the sweep before, if that sweep moved.
        """
        if self.has_solved(point):
            return point
        if self._fine.is_due():
            descent = yield from self._sqp.descend(point, self._merit.barrier, DIFFERENCE_STEP)
            self._fine.record(descent.productive)
            if descent.precision is not None:
                self._solution = descent.path[-1], descent.precision
                self.schedule.centre_on(descent.path[-1], self.multipliers)
            point = self._adopt(point, descent.path)
            if descent.productive:
                return point
        if spacing is not None and self._coarse.is_due():
            # The sweep made progress where short differences do not, as happens in noise.
            spacing = min(max(spacing, DIFFERENCE_STEP), _COARSEST)
            descent = yield from self._sqp.descend(point, self._merit.barrier, spacing)
            self._coarse.record(descent.productive)
            point = self._adopt(point, descent.path)
        return point

    def _adopt(self, point: Point, path: list[Point]) -> Point:
        if path:
            self.schedule.make_room(point, path[-1])
        return min([*reversed(path), point], key=self._merit)
