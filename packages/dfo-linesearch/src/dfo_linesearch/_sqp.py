"""The steps that `log_dfl` takes between two sweeps: SQP from inside the barrier."""

import math
from dataclasses import dataclass

import numpy as np

from dfo_core.engine import (
    ArcSearch,
    Array,
    Bfgs,
    LinearModel,
    Mask,
    Point,
    Polyhedron,
    Problem,
    StepBox,
    Steps,
    VariableScales,
    elastic_step,
    forward_differences,
    has_stalled,
    solve_qp,
    update_prices,
)

# Bounds the work between two sweeps, on which the guarantees rest.
_MOST_STEPS = 100
# One step keeps at least this share of a barrier constraint's slack.
_KEPT_SLACK = 1e-5
# The steps are stuck if several of them change the violation by less than this share.
_STUCK = 1e-2
# How many times its size a variable may move in one step.
_LONGEST_STEP = 10.0


@dataclass(frozen=True)
class Descent:
    """The points that the steps reached, and whether they were still making progress.

    If they converged, `precision` is the objective's uncertainty from the margins and `tol`.
    """

    path: list[Point]
    productive: bool
    precision: float | None = None


class Sqp:
    def __init__(self, problem: Problem, scales: VariableScales) -> None:
        self._problem, self._scales = problem, scales
        self._box, self._barrier = StepBox(scales, _LONGEST_STEP), np.zeros(0, bool)
        self._bfgs: Bfgs | None = None
        self.multipliers, self._prices = np.zeros((2, problem.start.c.size))

    def descend(self, point: Point, barrier: Mask, spacing: float) -> Steps[Descent]:
        """Take steps until one fails or is negligible. `spacing` may lengthen the differences."""
        self._barrier, before = barrier, None
        path: list[Point] = []
        for _ in range(_MOST_STEPS):
            model = yield from self._linearize(point, spacing, before)
            if before is not None and self._bfgs is not None:
                change = model.lagrangian(self.multipliers) - before.lagrangian(self.multipliers)
                self._bfgs.update(point.x - before.point.x, change)
            if (trial := (yield from self._step(model))) is None:
                break
            yield model.report(trial, self.multipliers)
            path.append(trial)
            feasible = trial.violation <= self._problem.feasibility_tol
            # A slope that failures hide was only guessed.
            if feasible and model.complete and self._is_negligible(point, trial):
                margin = float(np.abs(self.multipliers) @ model.margins)
                return Descent(path, len(path) > 2, margin + model.least_gain(self.multipliers))
            if trial is point or (
                not feasible and has_stalled([p.violation for p in path], _STUCK)
            ):
                return Descent(path, productive=False)
            before, point = model, trial
        return Descent(path, productive=len(path) > 2)

    def _is_negligible(self, point: Point, trial: Point) -> bool:
        return self._scales.is_negligible(point.x, trial.x - point.x)

    def _step(self, model: LinearModel) -> Steps[Point | None]:
        """Search with the learnt curvature, and with none if that fails or seems to mislead."""
        trial = None
        if self._bfgs is not None:
            trial = yield from self._search(model, self._bfgs.matrix)
        if trial is not None and (
            not self._is_negligible(model.point, trial) or model.is_stationary(self.multipliers)
        ):
            return trial
        fresh, multipliers = model.first_hessian(), self.multipliers
        self._box.reset()
        second = yield from self._search(model, fresh.matrix)
        if second is None and trial is not None:
            self.multipliers = multipliers
            return trial
        self._bfgs = None if second is None else fresh
        return second

    def _linearize(
        self, point: Point, spacing: float, before: LinearModel | None
    ) -> Steps[LinearModel]:
        problem, scales = self._problem, self._scales
        steps = np.maximum(scales.difference_steps(point), spacing * scales.units(point.x))
        slopes, _ = yield from forward_differences(problem, point, steps, self._barrier)
        known = np.isfinite(slopes)
        slopes = np.where(known, slopes, 0.0 if before is None else before.slopes)
        # With this much slack, the next difference points lie inside the barrier too.
        margins = np.where(problem.is_equality, 0.0, 1.5 * np.abs(slopes[1:] * steps).max(axis=1))
        return LinearModel(problem, self._scales, point, slopes, margins, bool(known.all()))

    def _region(self, model: LinearModel, c: Array) -> Polyhedron:
        problem, x, box = self._problem, model.point.x, self._box.at(model.point.x)
        firm = problem.firm(self._barrier)
        high = -c - np.maximum(model.margins, -_KEPT_SLACK * model.point.c * firm)
        below, above = np.maximum(problem.lower - x, -box), np.minimum(problem.upper - x, box)
        low = np.where(problem.is_equality, high, -np.inf)
        return Polyhedron(below, above, model.slopes[1:], low, high)

    def _search(self, model: LinearModel, hessian: Array) -> Steps[Point | None]:
        """Returns the new point, the old one if the step is negligible, or `None` if none works."""
        point, barrier = model.point, self._barrier

        def merit(f: float, c: Array) -> float:
            if f == math.inf or (c[: barrier.size][barrier] >= 0).any():
                return math.inf
            return float(f + self._prices @ self._problem.violations(c + model.margins))

        def step_for(c: Array) -> Array | None:
            again = solve_qp(hessian, model.slopes[0], self._region(model, c))
            return None if again is None else again[0]

        region, firm = self._region(model, point.c), self._problem.firm(barrier)
        if (solution := elastic_step(hessian, model.slopes[0], region, firm)) is None:
            return None
        step, self.multipliers = solution
        self._prices = update_prices(self._prices, self.multipliers)
        expected = point.values + model.slopes @ step
        predicted = merit(point.f, point.c) - merit(expected[0], expected[1:])
        is_small = 0 < predicted <= model.least_gain(self.multipliers) / 100
        is_small &= point.violation <= self._problem.feasibility_tol
        if is_small and model.is_stationary(self.multipliers):
            return point
        search = ArcSearch(model, step, self.multipliers, merit, step_for, self._box.adapt, barrier)
        if predicted > 0 and (found := (yield from search.run(predicted, predicted))):
            return found[0]
        return point if self._scales.is_negligible(point.x, step) else None
