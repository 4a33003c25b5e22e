"""The steps that `lam` takes between two sweeps."""

import math

import numpy as np
from scipy.linalg.lapack import dposv

from dfo_core.engine import (
    Array,
    Bfgs,
    Point,
    Polyhedron,
    Problem,
    Report,
    Steps,
    VariableScales,
    central_differences,
    evaluate,
    forward_differences,
    solve_qp,
)
from dfo_linesearch._backoff import Backoff
from dfo_linesearch._sweep import Sweep

# The share of the predicted decrease that a step must achieve.
_ARMIJO = 1e-4
# Points to try along a direction. A sweep's gradient may be coarse, so it gets fewer.
_TRIES, _TRIES_AFTER_SWEEP = 8, 2
# A value costs 1/n of a gradient, so a step outside these multiples of the ideal is corrected.
_TOO_SHORT, _TOO_LONG = 1 / 1.5, 1 / 0.6
# A first trial moves no variable by more than this many times its size.
_REACH = 10.0
# Bounds the work between two sweeps, on which the guarantees rest.
_MOST_STEPS = 100


class QuasiNewton:
    """BFGS steps: the first after a sweep from its gradient, the others from differences."""

    def __init__(self, problem: Problem, scales: VariableScales) -> None:
        self._problem, self._scales = problem, scales
        self._curvature: Bfgs | None = None
        self._fine, self._coarse = Backoff(), Backoff()

    def begin(self) -> Steps[Point]:
        """The point for the first sweep."""
        problem, point = self._problem, self._problem.start
        if problem.curvatures is None:
            return point
        steps = self._scales.difference_steps(point)
        slopes, _ = yield from forward_differences(problem, point, steps)
        sizes, gradient = self._scales.sizes(point.x), np.nan_to_num(slopes[0])
        self._curvature = Bfgs(sizes, gradient, problem.curvatures[0])
        return (yield from self._descend(self._curvature, point, None))[0]

    def improve(self, sweep: Sweep, spacing: Array) -> Steps[Point]:
        point, slopes = sweep.point, sweep.slopes
        if self._curvature is None:
            self._curvature = Bfgs(self._scales.sizes(point.x), slopes.first[0], slopes.second[0])
        curvature = self._curvature
        gradient = np.nan_to_num(slopes.first[0])
        point = yield from self._step(curvature, point, gradient, _TRIES_AFTER_SWEEP)
        count = 0
        if self._fine.is_due():
            point, count = yield from self._descend(curvature, point, None)
            self._fine.record(succeeded=count > 1)
        moved = not self._scales.is_negligible(point.x, point.x - sweep.start.x)
        if count <= 1 and moved and self._coarse.is_due():
            # The sweep's points gave progress where short differences do not, as in noise.
            point, count = yield from self._descend(curvature, point, spacing)
            self._coarse.record(succeeded=count > 0)
        return point

    def _descend(
        self, curvature: Bfgs, point: Point, spacing: Array | None
    ) -> Steps[tuple[Point, int]]:
        """Step until a step is negligible; return the last point and the number of others.

        Differences are central over `spacing` if it is given, and otherwise short and forward.
        """
        before = None
        for count in range(_MOST_STEPS):
            if spacing is None:
                steps = self._scales.difference_steps(point)
                slopes, _ = yield from forward_differences(self._problem, point, steps)
            else:
                slopes, _ = yield from central_differences(self._problem, point, spacing)
            gradient = np.where(np.isnan(slopes[0]), 0.0, slopes[0])
            yield Report(point, gradient=slopes[0])
            if before is not None:
                curvature.update(point.x - before[0], gradient - before[1])
            before = point.x, gradient
            point = yield from self._step(curvature, point, gradient, _TRIES)
            if self._scales.is_negligible(point.x, point.x - before[0]):
                return point, count
        return point, _MOST_STEPS

    def _step(self, curvature: Bfgs, point: Point, gradient: Array, tries: int) -> Steps[Point]:
        direction = self._direction(curvature.matrix, point.x, gradient)
        if direction is None:
            self._curvature = None
            return point
        slope = float(gradient @ direction)
        if not -math.inf < slope < -math.ulp(point.f):
            return point
        length = min(1.0, float(_REACH / np.abs(direction / self._scales.sizes(point.x)).max()))
        for attempt in range(tries):
            if self._problem.finest_step and self._scales.is_negligible(
                point.x, length * direction
            ):
                break
            trial = yield from evaluate(self._problem.move(point.x, length * direction))
            ideal = _parabola_minimum(slope, length, trial.f - point.f)
            if trial.f - point.f >= _ARMIJO * length * slope:
                length = 0.5 * length if trial.failed else max(ideal, 0.1 * length)
                continue
            while length > _TOO_LONG * ideal or (attempt == 0 and length < _TOO_SHORT * ideal):
                shortened, length = ideal < length, min(ideal, 4 * length)
                better = yield from evaluate(self._problem.move(point.x, length * direction))
                if better.f >= trial.f:
                    break
                trial = better
                ideal = length if shortened else _parabola_minimum(slope, length, trial.f - point.f)
            return trial
        return point

    def _direction(self, hessian: Array, x: Array, gradient: Array) -> Array | None:
        """The model's minimiser within the bounds, or `None` if rounding has ruined the model."""
        below, above = self._problem.lower - x, self._problem.upper - x
        free = np.where(gradient > 0, below, above) != 0
        direction = np.zeros(x.size)
        if not free.any():
            return direction
        if not free.all():
            hessian, gradient = hessian[free][:, free], gradient[free]
            below, above = below[free], above[free]
        _, step, failed = dposv(hessian, -gradient)
        if failed:
            return None
        if ((step < below) | (step > above)).any():
            box = Polyhedron(below, above, np.empty((0, step.size)), np.empty(0), np.empty(0))
            solution = solve_qp(hessian, gradient, box)
            if solution is None:
                return None
            step = solution[0]
        direction[free] = step
        return direction


def _parabola_minimum(slope: float, length: float, change: float) -> float:
    """The minimiser of the parabola with this slope at zero and this change at `length`."""
    bend = change - slope * length
    return -slope * length * length / (2 * bend) if bend > 0 else math.inf
