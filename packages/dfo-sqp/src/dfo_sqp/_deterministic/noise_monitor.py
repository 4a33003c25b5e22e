"""Finding the noise when progress stalls, and telling when it hides all further progress."""

import numpy as np

from dfo_core.engine import Array, LinearModel, Point, Steps, evaluate, noise_near
from dfo_sqp._step.restoration import restore
from dfo_sqp._step.state import SqpState
from dfo_sqp._step.subproblem import Direction

_MOST_ESTIMATES = 5
# The floor is reached when so many more steps were within the noise than not, or when the merit
# has not fallen by more than its noise for the second number of steps.
_QUIET_STEPS, _PATIENCE = 3, 15
# The share of its bound that the noise in a gradient typically reaches.
_TYPICAL = 0.7


class NoiseMonitor:
    def __init__(self, state: SqpState, automatic: bool) -> None:
        self._state, self._left = state, _MOST_ESTIMATES if automatic else 0
        self._estimated_at: Point | None = None
        self._targets: list[Array] = []
        self._mark: Point | None = None
        self._waited = 0

    @property
    def has_looked(self) -> bool:
        return self._estimated_at is not None or not self._left

    def estimate(self, point: Point) -> Steps[bool]:
        """Estimate the noise anew, and say whether it is much unlike what was assumed."""
        state, last = self._state, self._estimated_at
        differentiator, units = state.differentiator, state.scales.units(point.x)
        if not self._left or (last is not None and (np.abs(point.x - last.x) < 1e-3 * units).all()):
            return False
        self._left, self._estimated_at = self._left - 1, point
        values = yield from noise_near(state.problem, point, units)
        values[1:] *= ~state.problem.linear
        new = np.array([values, (yield from self._derivative_noise(point, units))])
        old = differentiator.noise
        # An output that seems clean now may only have been too flat to show its noise.
        changed = (new > 0) & ((new > 10 * old) | (new < old / 3))
        if changed.any():
            differentiator.set_noise(np.where(changed, new, old))
            self.restart()
        else:
            differentiator.noise = np.where(new > 0, np.hypot(old, new) / np.sqrt(2), old)
        return bool(changed.any())

    def _derivative_noise(self, point: Point, units: Array) -> Steps[Array]:
        """The noise of the given gradients, from their second difference at nearby points."""
        state, problem = self._state, self._state.problem
        rows = [(yield from state.differentiator.given(point))]
        shift = 1e-7 * units * problem.roomier_sides(point.x)
        for k in (1, 2) if problem.has_derivatives else ():
            near = yield from evaluate(point.x + k * shift)
            if near.f < np.inf:
                rows.append((yield from state.differentiator.given(near)))
        if len(rows) < 3:
            return np.zeros(len(rows[0]))
        rates = problem.rates(point.x)
        scatter = np.nan_to_num((rows[0] - 2 * rows[1] + rows[2]) / rates)
        level = np.sqrt((scatter**2).mean(axis=1) / 6)
        size = np.nan_to_num(np.abs(rows[0] / rates)).max(axis=1)
        # A smooth gradient's second difference is far below its first.
        trend = np.nan_to_num(np.abs(rows[2] - rows[0]) / rates).max(axis=1)
        return np.where(
            level > np.maximum(1e-9 * np.maximum(size, 1e-3), 1e-3 * trend), 2.5 * level, 0.0
        )

    def restart(self) -> None:
        self._targets, self._mark, self._waited = [], None, 0

    def is_at_floor(self, model: LinearModel, direction: Direction) -> bool:
        """Whether noise hides all further progress. Call it once in each iteration."""
        state, point, step = self._state, model.point, direction.step
        noise, penalty, mark = state.differentiator.noise[0], state.penalty, self._mark
        doubt = _TYPICAL * model.lagrangian_error(direction.multipliers) @ np.abs(step)
        doubt += 2 * np.abs(direction.multipliers) @ noise[1:]
        is_hidden = max(direction.curvature, abs(model.slopes[0] @ step)) <= doubt
        if is_hidden and state.is_feasible(point):
            self._targets.append(point.x + step)
        else:
            del self._targets[:1]
        level = penalty.merit(model, point.f, point.c) + 2 * penalty.noise(noise)
        if mark is None or level < penalty.merit(model, mark.f, mark.c):
            self._mark, self._waited = point, 0
        self._waited += 1
        return len(self._targets) >= _QUIET_STEPS or self._waited > _PATIENCE

    def final_point(self, model: LinearModel) -> Steps[Point]:
        """The mean of the last steps' ends, evaluated afresh: no objective value has chosen it."""
        state, penalty = self._state, self._state.penalty
        point = yield from restore(state, model, model.point)
        mean = (yield from evaluate(np.mean(self._targets, axis=0))) if self._targets else None
        if mean is not None and mean.f < np.inf:
            mean = yield from restore(state, model, mean)
            slack = 2 * penalty.noise(state.differentiator.noise[0])
            limit = penalty.merit(model, point.f, point.c) + slack
            if state.is_feasible(mean) and penalty.merit(model, mean.f, mean.c) <= limit:
                point = mean
        # A constraint may well be more exact than its bound says.
        return (yield from restore(state, model, point, state.problem.feasibility_tol))
