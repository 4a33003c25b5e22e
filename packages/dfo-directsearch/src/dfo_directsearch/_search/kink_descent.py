"""Descent along kinks, where the models stall and every poll direction leads uphill."""

import math
from collections.abc import Callable

import numpy as np

from dfo_core.engine import Array, Point, Quadratics, Report, Steps, evaluate_all
from dfo_directsearch._run_state import RunState

# Second differences over these two distances fall 4-fold at a kink, and 16-fold elsewhere.
_NEAR, _FAR, _KINKED = 2e-4, 8e-4, 1 / 7
_ROUNDING = 1e-11
# Models of a kink bend sharply. Below this multiple of the objective, no test is paid for.
_SUSPECT = 30.0
# Differences are this much shorter than the step, so that they see one smooth piece.
_SPACING = 1e-3
_FIRST_STEP = 0.03
# What is left of the space across a kink after each crossing.
_DILATION = 0.2
# The step's factors: if the first along a line is already too long, and after the second.
_SHRINK, _GROWTH = 0.8, 1.15
_MOST_STRIDES = 30
# Iterations per variable: without a gain, and in all. The latter bounds the work between polls.
_PATIENCE, _MOST_ITERATIONS = 5, 100
# A violation's first price, over the ratio of the slopes, and its factor while the violation lasts.
_PRICE = 4.0
# In well-scaled variables, the slope is at most this multiple of the value.
_STEEPEST = 100.0


def is_kinked(state: RunState, point: Point, models: Quadratics, multipliers: Array) -> Steps[bool]:
    """Whether the objective or an active constraint has a kink where the models have stalled."""
    x, polytope = point.x, state.polytope
    units = state.scales.units(x)
    bend = np.abs(units * models.lagrangian_hessian(multipliers) * units[:, None]).max()
    if bend < _SUSPECT * state.problem.value_size(point.f):
        return False
    direction = units * state.problem.rng.uniform(0.5, 1, x.size)
    direction *= state.problem.rng.choice([-1, 1], x.size)
    faces = np.vstack([polytope.planes, polytope.near_normals(x, _FAR * np.linalg.norm(units))])
    direction -= np.linalg.pinv(faces) @ (faces @ direction)
    if state.scales.is_negligible(x, _NEAR * direction):
        return False
    ends = [polytope.nearest(x + t * direction) for t in (_NEAR, -_NEAR, _FAR, -_FAR)]
    changes = np.array([probe.values for probe in (yield from evaluate_all(ends))]) - point.values
    near, far = np.abs(changes.reshape(2, 2, -1).sum(axis=1))
    rounding = _ROUNDING * np.abs(point.values) + 1e-4 * np.abs(changes).max(axis=0)
    kinked = (near > _KINKED * far) & (near > rounding) & (near < far)
    return bool(kinked[0] or kinked[1:][multipliers != 0].any())


class KinkDescent:
    """Shor's r-algorithm, on differences of an exact penalty function.

    Each iteration walks downhill until it has crossed a kink, and then shrinks the space along
    the jump of the gradient. So the later steps run along all the kinks that it has met.
    """

    def __init__(self, state: RunState, start: Point, slopes: Array, multipliers: Array) -> None:
        """`slopes` are rough gradients of the objective and the constraints, a row each."""
        self._state, self.best = state, start
        lengths = np.linalg.norm(slopes, axis=1)
        self._steepness = lengths[0] or 1.0
        ratios = self._steepness / np.where(lengths[1:] > 0, lengths[1:], 1.0)
        self._prices = _PRICE * np.maximum(ratios, np.abs(multipliers))
        self._allowed = max(start.violation, state.problem.feasibility_tol)
        basis, sizes = state.polytope.basis, state.scales.sizes(start.x)
        self._axes = _FIRST_STEP * basis @ (basis.T * sizes @ basis)

    def run(self, report: Callable[[Point], Report]) -> Steps[bool]:
        """Improve `best`. Returns whether the steps came to rest, unhindered by missing values."""
        problem, size = self._state.problem, self._axes.shape[1]
        x = self.best.x + self._axes @ problem.rng.normal(size=size) / size
        (point,) = yield from self._evaluate([x])
        gradient = yield from self._gradient(x, point)
        waited = short = outside = 0
        for _ in range(_MOST_ITERATIONS * (size + 1)):
            if gradient is None:
                break
            before, old_x, old, level = self.best, x, gradient, self._level(x, point)
            x, point, factor = yield from self._walk(x, point, -gradient / np.linalg.norm(gradient))
            yield report(self.best)
            short = short + 1 if self._is_short(x - old_x, self._level(x, point) - level) else 0
            waited = waited + 1 if self.best is before else 0
            if short > 2 or waited > _PATIENCE * (size + 4):
                return x is not old_x
            outside = outside + 1 if point.violation > self._allowed else 0
            if outside > 2 * (size + 2):
                self._prices, outside = _PRICE * self._prices, 0
            if (gradient := (yield from self._gradient(x, point))) is not None:
                dilation = _dilation(gradient - old)
                self._axes, gradient = factor * self._axes @ dilation, factor * dilation @ gradient
        return False

    def _is_short(self, move: Array, change: float) -> bool:
        """The change counts too, since a variable may have fallen far below its scale."""
        problem, best = self._state.problem, self.best
        value = max(abs(best.f), problem.value_size(best.f))
        is_flat = abs(change) <= _STEEPEST * problem.tol * value
        return is_flat and self._state.scales.is_negligible(best.x, move)

    def _walk(self, x: Array, point: Point, direction: Array) -> Steps[tuple[Array, Point, float]]:
        """Stride on to the first point that is higher. Returns it, and the next step's factor."""
        move, factor = self._axes @ direction, 1.0
        for stride in range(_MOST_STRIDES):
            ahead = x + factor * move
            (trial,) = yield from self._evaluate([ahead])
            rise = self._level(ahead, trial) - self._level(x, point)
            if not math.isfinite(rise):
                return x, point, 1.0 if stride else _SHRINK**3
            x, point = ahead, trial
            if rise >= 0:
                break
            factor *= _GROWTH if stride else 1.0
        return x, point, factor if stride else _SHRINK

    def _gradient(self, x: Array, point: Point) -> Steps[Array | None]:
        """The slopes along the axes; `None` on a plateau or where values are lacking."""
        if point.f == math.inf:
            return None
        slopes, level = np.full(self._axes.shape[1], np.inf), self._level(x, point)
        for spacing in _SPACING * np.array([1, -1, 2, -2]):
            if (lacking := ~np.isfinite(slopes)).any():
                ends = list(x + spacing * self._axes.T[lacking])
                probes = yield from self._evaluate(ends)
                slopes[lacking] = (np.array(list(map(self._level, ends, probes))) - level) / spacing
        return slopes if 0 < np.linalg.norm(slopes) < math.inf else None

    def _evaluate(self, xs: list[Array]) -> Steps[list[Point]]:
        """The walk may leave the polytope, but the evaluations are at its nearest points."""
        points = yield from evaluate_all([self._state.polytope.nearest(x) for x in xs])
        for point in points:
            if point.violation <= self._allowed and self._value(point) < self._value(self.best):
                self.best = point
        return points

    def _value(self, point: Point) -> float:
        return float(point.f + self._prices @ self._state.problem.violations(point.c))

    def _level(self, x: Array, point: Point) -> float:
        return self._value(point) + float(self._steepness * np.linalg.norm(x - point.x))


def _dilation(jump: Array) -> Array:
    normal = jump / (np.linalg.norm(jump) or 1.0)
    dilation: Array = np.eye(jump.size) - (1 - _DILATION) * np.outer(normal, normal)
    return dilation
