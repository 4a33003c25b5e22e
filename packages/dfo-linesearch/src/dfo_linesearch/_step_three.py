"""Step 3 of LOG-DFL in the default preset: SQP steps, under the control of the merit function."""

from dataclasses import replace

import numpy as np

from dfo_core.engine import Array, Merit, Point, Problem, Ruler, Steps
from dfo_linesearch._backoff import Backoff
from dfo_linesearch._sqp import DIFFERENCE_STEP, Sqp

# The two weights fall early only to this share of their first values. From there on the
# published rule governs, which the convergence theorem needs.
_FLOOR = 1e-14
# At a solution the penalty should leave this share of the violation that the user allows.
_VIOLATION_LEFT = 0.01
# Forward differences over more than this share of a variable are too biased to use.
_COARSEST = 1e-3


class StepThree:
    def __init__(self, problem: Problem, ruler: Ruler, merit: Merit) -> None:
        self._problem, self._merit, self._first = problem, merit, replace(merit)
        self._ruler, self._share = ruler, 1.0
        self.restart()

    def restart(self) -> None:
        self._sqp = Sqp(self._problem, self._ruler)
        self._fine, self._coarse = Backoff(), Backoff()
        self._solution: tuple[Point, float] | None = None

    @property
    def multipliers(self) -> Array:
        return self._sqp.multipliers

    def keep_pace(self, share: float) -> bool:
        """Lower both weights to `share` of their first values, if that is a real fall."""
        if share > self._share / 2:
            return False
        self._share = share
        self._lower(share * self._first.barrier_weight, share * self._first.penalty_width)
        return True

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
                self._centre_on(descent.path[-1])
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
            self._make_room(point, path[-1])
        return min([*reversed(path), point], key=self._merit)

    def _centre_on(self, solution: Point) -> None:
        """Choose weights at which the merit is least near `solution`, so that sweeps stay."""
        inside = np.flatnonzero(self._merit.barrier)
        products = -solution.c[inside] * self.multipliers[inside]
        allowed = _VIOLATION_LEFT * self._problem.feasibility_tol
        largest = np.abs(self.multipliers).max(initial=1e-100)
        self._lower(products.sum() / max(inside.size, 1), 2 * allowed / largest)

    def _make_room(self, old: Point, new: Point) -> None:
        """Lower the weights until the merit prefers `new`, if it does so above the floor."""
        merit = self._merit
        before = merit.barrier_weight, merit.penalty_width
        harder = 0.1 if new.violation < old.violation else 1.0
        while merit(new) > merit(old):
            if not self._lower(0.1 * merit.barrier_weight, harder * merit.penalty_width):
                merit.barrier_weight, merit.penalty_width = before
                return

    def _lower(self, barrier_weight: float, penalty_width: float) -> bool:
        merit, first = self._merit, self._first
        before = merit.barrier_weight, merit.penalty_width
        merit.barrier_weight = min(before[0], max(barrier_weight, _FLOOR * first.barrier_weight))
        merit.penalty_width = min(before[1], max(penalty_width, _FLOOR * first.penalty_width))
        return before != (merit.barrier_weight, merit.penalty_width)
