"""The loop of quasi-Newton steps, each of which costs about one evaluation for each variable."""

import math

import numpy as np

from dfo_core.engine import Array, LinearModel, Point, Steps, update_prices
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._run_state import RunState
from dfo_directsearch._secant.hessians import Hessians
from dfo_directsearch._secant.line_search import LineSearch, Plan
from dfo_directsearch._secant.slopes import Slopes


class SecantDescent:
    """Improves `best`. `noise` bounds that of all outputs.

    If no length of a step gains, it moves by the last all the same. At a kink the slopes then
    jump, which teaches the Hessians to run along it (Lewis and Overton, 2013).
    """

    def __init__(self, state: RunState, start: Point, noise: float) -> None:
        self._state, self.best, self._noise = state, start, noise
        self._slopes, self._hessians = (
            Slopes(state, start.x, noise),
            Hessians(state.problem, start.x),
        )
        self.multipliers, self._prices = np.zeros((2, start.c.size))
        self._reach, self._is_kinked = state.parameters.initial_step, False

    @property
    def is_level(self) -> bool:
        """Whether no output has any slope, as on a plateau."""
        return not self._slopes.matrix.any()

    def run(self, multipliers: Array) -> Steps[bool]:
        """Returns whether the steps have converged, and were not stopped by noise or failures."""
        state, point, self.multipliers = self._state, self.best, multipliers
        idle = barred = 0
        is_measured = yield from self._slopes.measure(point, self._slopes.is_fresh)
        for count in range(tuning.LONGEST_SEARCH * (point.x.size + 1)):
            model = self._model(point)
            search = LineSearch(state, model, self._reach, self._prices)
            if not (is_measured and (plans := self._plans(search, model, is_first=not count))):
                break
            plan, point, gain = yield from self._step(search, plans)
            has_gained = self._keep_if_best(search, point)
            yield model.report(self.best, self.multipliers)
            idle = 0 if has_gained else idle + 1
            barred = barred + 1 if search.tried[0][1].failed else 0
            if idle and self._has_converged(model):
                return not self._noise
            is_outdone = 0 < gain < tuning.RIVAL_GAIN**2 * state.gap(point.f)
            is_spent = idle > (1 if self._noise else tuning.SECANT_PATIENCE)
            if is_outdone or is_spent or barred > tuning.IDLE_STEPS or point.f == math.inf:
                break
            is_measured = yield from self._learn(model, point, plan, gain * has_gained)
        return False

    def _step(self, search: LineSearch, plans: list[Plan]) -> Steps[tuple[Plan, Point, float]]:
        plan, point = yield from search.run(plans, self._is_kinked)
        if (gain := search.gain(point)) > 0:
            self._reach = min(search.reach, tuning.LONGEST_STEP)
        else:
            plan, point = next(
                (one for one in search.tried[::-1] if one[1].f < math.inf), (plan, point)
            )
            self._is_kinked = not self._noise
        self.multipliers = plan.multipliers
        self._prices = update_prices(self._prices, plan.multipliers)
        return plan, point, gain

    def _keep_if_best(self, search: LineSearch, point: Point) -> bool:
        """Returns whether it is clearly the best."""
        best, state = self.best, self._state
        lead = search.gain(point) - search.gain(best)
        self.best = point if lead > 0 else best
        is_apart = not state.scales.is_negligible(best.x, point.x - best.x)
        return is_apart and lead > state.least_gain(point) + self._noise

    def _has_converged(self, model: LinearModel) -> bool:
        is_feasible = self.best.violation <= self._state.problem.feasibility_tol
        is_known = is_feasible and bool(self._slopes.is_fresh.all())
        return is_known and model.is_stationary(self.multipliers, tuning.LENIENCY)

    def _learn(self, model: LinearModel, point: Point, plan: Plan, gain: float) -> Steps[bool]:
        """Measure the slopes at the end of a step. Returns whether that was possible."""
        slopes, weights = self._slopes, np.append(1.0, self.multipliers)
        share, was_fresh = 0.0 if self._is_kinked else gain / point.x.size, slopes.is_fresh
        which = slopes.worth_measuring(point.x, weights, plan.hessian.diagonal(), share)
        is_measured = yield from slopes.measure(point, which, self._is_kinked)
        if (step := point.x - model.point.x).any():
            self._hessians.learn(step, (slopes.matrix - model.slopes) * was_fresh)
        return is_measured

    def _model(self, point: Point) -> LinearModel:
        """The steps stay so far inside a kept constraint that the next differences do too."""
        problem, matrix = self._state.problem, self._slopes.matrix
        effects = np.abs(matrix[1:] * self._slopes.spacings(point)).max(axis=1)
        margins = 2 * effects * (problem.keep_feasible & ~problem.linear)
        return LinearModel(problem, self._state.scales, point, matrix, margins)

    def _plans(self, search: LineSearch, model: LinearModel, is_first: bool) -> list[Plan]:
        """A step for each Hessian. The first ones need multipliers, which a trial plan gives."""
        x, plans = model.point.x, []
        lengths: Array = np.where(self._state.problem.lower > 0, x, self._state.scales.sizes(x))
        for _ in range((1 + is_first) * model.slopes[0].any()):
            weights = np.append(1.0, self.multipliers)
            found = [
                search.plan(hessian, 0 * self.multipliers)
                for hessian in self._hessians.estimates(
                    x, model.slopes, weights, lengths, self._is_kinked
                )
            ]
            plans = [plan for plan in found if plan is not None]
            self.multipliers = plans[0].multipliers if plans else self.multipliers
        return plans
