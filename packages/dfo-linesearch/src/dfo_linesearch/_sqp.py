"""The steps that `log_dfl` takes between two sweeps: SQP from inside the barrier."""

import math
from dataclasses import dataclass

import numpy as np

from dfo_core.engine import (
    Array,
    Mask,
    Point,
    Polyhedron,
    Problem,
    Report,
    StepBox,
    Steps,
    VariableScales,
    elastic_step,
    evaluate,
    forward_differences,
    solve_qp,
)
from dfo_linesearch._curvature import Curvature, parabola_minimum

# The share of the predicted decrease that a step must achieve.
_ARMIJO = 1e-4
# Points to try for one step, and how many of them may bend it rather than shorten it.
_TRIES, _CORRECTIONS = 24, 6
# A correction overshoots a little, so that it ends inside an inequality.
_OVERSHOOT = 0.02
# Bounds the work between two sweeps, on which the guarantees rest.
_MOST_STEPS = 100
# About the square root of the rounding error, relative to a variable's size.
DIFFERENCE_STEP = 3e-8
# One step keeps at least this share of a barrier constraint's slack.
_KEPT_SLACK = 1e-5
# The curvature is learnt anew once a variable has grown by this factor.
_OUTGROWN = 30.0
# A negligible step means a solution only if the Lagrangian's slope is below this share of the
# objective's. Otherwise the Hessian may just be too large.
_UNCANCELLED = 1e-4
# The steps are stuck if so many of them change the violation by less than this share.
_PATIENCE, _CREEP = 5, 1e-3
# How many times its size a variable may move in one step.
_LONGEST_REACH = 10.0


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The linearised problem at a point. A step aims at `c + margins <= 0`."""

    point: Point
    gradient: Array
    jacobian: Array
    margins: Array
    barrier: Mask
    complete: bool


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
        self._curvature: Curvature | None = None
        self._is_equality = problem.is_equality
        self._weights = np.zeros(problem.start.c.size)
        self._box, self._sizes = StepBox(scales, _LONGEST_REACH), scales.sizes(problem.start.x)
        self.multipliers = np.zeros(problem.start.c.size)

    def descend(self, point: Point, barrier: Mask, spacing: float) -> Steps[Descent]:
        """Take steps until one fails or is negligible. `spacing` is the difference step."""
        problem = self._problem
        path: list[Point] = []
        before = None
        for _ in range(_MOST_STEPS):
            model = yield from self._linearize(point, barrier, spacing, before)
            if before is not None and self._curvature is not None:
                change = self._lagrangian(model) - self._lagrangian(before)
                self._curvature.update(point.x - before.point.x, change)
            if (trial := (yield from self._step(model))) is None:
                break
            yield Report(trial, self.multipliers, self._lagrangian(model))
            path.append(trial)
            feasible = trial.violation <= problem.feasibility_tol
            small = self._scales.is_negligible(point.x, trial.x - point.x)
            if trial is point or (small and feasible and model.complete):
                precision = np.abs(self.multipliers) @ model.margins + self._least_gain(model)
                # A slope that failures hide was only guessed.
                is_solution = feasible and model.complete
                return Descent(
                    path, feasible and len(path) > 2, float(precision) if is_solution else None
                )
            recent = [earlier.violation for earlier in path[-_PATIENCE:]]
            if not feasible and len(recent) == _PATIENCE and np.ptp(recent) < _CREEP * recent[0]:
                return Descent(path, productive=False)
            before, point = model, trial
        return Descent(path, productive=len(path) > 2)

    def _step(self, model: LinearModel) -> Steps[Point | None]:
        """Search with the learnt curvature, and with none if that fails or seems to mislead."""
        point, size, trial = model.point, self._scales.sizes(model.point.x), None
        if self._curvature is not None and (size < _OUTGROWN * self._sizes).all():
            trial = yield from self._search(model, self._curvature.matrix)
        if trial is not None and (
            not self._scales.is_negligible(point.x, trial.x - point.x) or self._is_balanced(model)
        ):
            return trial
        # With this curvature, the step is about as long as the variables are large.
        uniform = np.abs(model.gradient * size).max() / size**2
        fresh, multipliers = Curvature(size, model.gradient, uniform), self.multipliers
        self._box.reset()
        second = yield from self._search(model, fresh.matrix)
        if second is None and trial is not None:
            self.multipliers = multipliers
            return trial
        self._curvature, self._sizes = None if second is None else fresh, size
        return second

    def _least_gain(self, model: LinearModel) -> float:
        """What a step of length `tol` can change in the objective."""
        return float(np.abs(model.gradient) @ self._scales.resolution(model.point.x))

    def _is_balanced(self, model: LinearModel) -> bool:
        x, slope = model.point.x, self._lagrangian(model)
        room = np.where(slope > 0, x - self._problem.lower, self._problem.upper - x)
        gain = np.abs(slope) @ np.minimum(room, self._scales.sizes(x))
        return bool(gain <= _UNCANCELLED * np.abs(model.gradient) @ self._scales.sizes(x))

    def _lagrangian(self, model: LinearModel) -> Array:
        return model.gradient + self.multipliers @ model.jacobian

    def _linearize(
        self, point: Point, barrier: Mask, spacing: float, before: LinearModel | None
    ) -> Steps[LinearModel]:
        steps = spacing * self._scales.units(point.x)
        slopes, _ = yield from forward_differences(self._problem, point, steps, barrier)
        known = np.isfinite(slopes)
        complete = bool(known.all())
        if not complete:
            old = 0.0 if before is None else np.vstack([before.gradient, before.jacobian])
            slopes = np.where(known, slopes, old)
        if point is self._problem.start and complete:
            self._scales.level(slopes)
        # With this much slack, the next difference points lie inside the barrier too.
        margins = np.where(self._is_equality, 0.0, 1.5 * np.abs(slopes[1:] * steps).max(axis=1))
        return LinearModel(point, slopes[0], slopes[1:], margins, barrier, complete)

    def _solve(self, model: LinearModel, hessian: Array, c: Array) -> tuple[Array, Array] | None:
        return elastic_step(hessian, model.gradient, self._region(model, c), self._firm(model))

    def _firm(self, model: LinearModel) -> Mask:
        firm = self._problem.keep_feasible.copy()
        firm[: model.barrier.size] |= model.barrier
        return firm

    def _region(self, model: LinearModel, c: Array) -> Polyhedron:
        x, kept = model.point.x, -_KEPT_SLACK * model.point.c * self._firm(model)
        high = -c - np.maximum(model.margins, kept)
        box = self._box.at(x)
        return Polyhedron(
            np.maximum(self._problem.lower - x, -box),
            np.minimum(self._problem.upper - x, box),
            model.jacobian,
            np.where(self._is_equality, high, -np.inf),
            high,
        )

    def _search(self, model: LinearModel, hessian: Array) -> Steps[Point | None]:
        """Backtrack on an l1 penalty function, along an arc that follows the constraints.

        Returns the new point, the old one if the step is negligible, or `None` if none works.
        """
        point = model.point
        if (step := self._solve(model, hessian, point.c)) is None:
            return None
        direction, self.multipliers = step
        needed = np.abs(self.multipliers)
        self._weights = np.maximum(1.1 * needed, (self._weights + needed) / 2)  # Powell's rule
        start = self._penalized(model, point.f, point.c)
        predicted = point.f + float(model.gradient @ direction)
        slope = self._penalized(model, predicted, point.c + model.jacobian @ direction) - start
        if not slope < 0:
            return point if self._scales.is_negligible(point.x, direction) else None
        feasible = point.violation <= self._problem.feasibility_tol
        if feasible and -slope <= self._least_gain(model) / 100 and self._is_balanced(model):
            return point
        length, bend, corrections = 1.0, np.zeros(direction.size), _CORRECTIONS
        for _ in range(_TRIES):
            move = length * direction + length**2 * bend
            trial = yield from evaluate(self._problem.move(point.x, move), model.barrier)
            change = self._penalized(model, trial.f, trial.c) - start
            if change < _ARMIJO * length * slope:
                self._box.adapt(point.x, move, length)
                return trial
            if self._scales.is_negligible(point.x, move):
                return point if length == 1 else None
            error = trial.c - point.c - model.jacobian @ (trial.x - point.x)
            error = np.where(np.isfinite(error), error, 0.0)
            corrected = trial.f + float(self.multipliers @ error)
            if_flat = self._penalized(model, corrected, trial.c - error) - start
            if (
                corrections
                and error.any()
                and (trial.f == math.inf or if_flat < length * slope / 10)
            ):
                # The constraints' curvature spoilt the step: a second-order correction.
                turn = self._turn(model, hessian, direction, error / length**2)
                if turn is not None and length * np.linalg.norm(turn) < np.linalg.norm(direction):
                    bend, corrections = turn, corrections - 1
                    continue
            blind = length * (0.5 if length > 0.2 else 0.25)
            ideal = blind if change == math.inf else parabola_minimum(slope, length, change)
            length = max(ideal, 0.1 * length)
        return None

    def _turn(
        self, model: LinearModel, hessian: Array, direction: Array, error: Array
    ) -> Array | None:
        c = model.point.c + error
        overshoot = np.where(self._is_equality, 0.0, _OVERSHOOT * np.maximum(error, 0.0))
        # Between two close limits there is no room to overshoot.
        step = solve_qp(hessian, model.gradient, self._region(model, c + overshoot))
        step = step or self._solve(model, hessian, c)
        return None if step is None else step[0] - direction

    def _penalized(self, model: LinearModel, f: float, c: Array) -> float:
        if f == math.inf or (c[: model.barrier.size][model.barrier] >= 0).any():
            return math.inf
        return float(f + self._weights @ self._problem.violations(c + model.margins))
