"""One step of SQP. Values cost far less than slopes, so several are spent on making it good."""

import math
from dataclasses import dataclass

import numpy as np

from dfo_core.engine import (
    Array,
    LinearModel,
    Point,
    Polyhedron,
    Steps,
    elastic_step,
    evaluate_all,
)
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._run_state import RunState


@dataclass(frozen=True, eq=False)
class Plan:
    """The step for a Hessian, if the constraints end `bends` above their linear models."""

    hessian: Array
    bends: Array
    step: Array
    multipliers: Array


class LineSearch:
    """Steps from the point of `model`, within `reach` times the variables' sizes.

    They are judged by an exact penalty with these `prices`, which it raises as it must.
    """

    def __init__(self, state: RunState, model: LinearModel, reach: float, prices: Array) -> None:
        self._state, self._model, self.reach, self.prices = state, model, reach, prices
        self._sizes = state.scales.sizes(model.point.x)
        # A constraint without a multiplier has no price, so the worst costs a way back as well.
        lengths = np.linalg.norm(model.slopes * self._sizes, axis=1)
        self._tolls = np.where(lengths[1:] > 0, tuning.WAY_BACK * lengths[0] / lengths[1:], 0.0)
        self.tried: list[tuple[Plan, Point]] = []

    def merit(self, f: float, c: Array) -> float:
        violations = self._state.problem.violations(c)
        penalty = self.prices @ violations + (self._tolls * violations).max(initial=0.0)
        return f + float(penalty) if f < math.inf else f

    def gain(self, point: Point) -> float:
        return self.merit(self._model.point.f, self._model.point.c) - self.merit(point.f, point.c)

    def promise(self, plan: Plan) -> float:
        point, step = self._model.point, plan.step
        values = point.values + self._model.slopes @ step
        f = values[0] + step @ plan.hessian @ step / 2 - plan.multipliers @ plan.bends
        return self.merit(point.f, point.c) - self.merit(f, values[1:] + plan.bends)

    def plan(self, hessian: Array, bends: Array) -> Plan | None:
        model, problem, x = self._model, self._state.problem, self._model.point.x
        # A positive variable often acts through its reciprocal, so it may at most halve.
        lower = np.where(problem.lower > 0, np.maximum(problem.lower, x / 2), problem.lower)
        box, room = self.reach * self._sizes, -model.point.c - bends - model.margins
        region = Polyhedron(
            np.maximum(lower - x, -box),
            np.minimum(problem.upper - x, box),
            model.slopes[1:],
            np.where(problem.is_equality, room, -np.inf),
            room,
        )
        found = elastic_step(hessian, model.slopes[0], region, problem.keep_feasible)
        return None if found is None else Plan(hessian, bends, *found)

    def run(self, plans: list[Plan], is_kinked: bool) -> Steps[tuple[Plan, Point]]:
        """Try each of the `plans`, and correct the likeliest for as long as that promises much."""
        plan, trial = max((yield from self._try(plans)), key=self._potential)
        for _ in range(tuning.CORRECTIONS[is_kinked]):
            if (corrected := self._corrected(plan, trial)) is None:
                break
            gain = max(self.gain(point) for _, point in self.tried)
            if self.promise(corrected) < (1 + tuning.WORTH_A_VALUE) * gain:
                break
            ((plan, trial),) = yield from self._try([corrected])
            if self.gain(trial) < gain > 0 and len(self.tried) > 2 * len(plans):
                break
        return max(self.tried, key=lambda pair: self.gain(pair[1]))

    def _try(self, plans: list[Plan]) -> Steps[list[tuple[Plan, Point]]]:
        state, x = self._state, self._model.point.x
        ends = [state.polytope.nearest(state.problem.move(x, plan.step)) for plan in plans]
        self.prices = np.max(
            [self.prices, *(1.1 * abs(plan.multipliers) for plan in plans)], axis=0
        )
        pairs = list(zip(plans, (yield from evaluate_all(ends)), strict=True))
        self.tried += pairs
        return pairs

    def _misses(self, plan: Plan, trial: Point) -> tuple[Array, float]:
        """What the linear models miss of the constraints, and the curvature over the plan's."""
        misses = trial.values - self._model.point.values - self._model.slopes @ plan.step
        bend = 2 * (misses[0] + plan.multipliers @ misses[1:])
        return np.nan_to_num(misses[1:]), bend / (plan.step @ plan.hessian @ plan.step)

    def _potential(self, pair: tuple[Plan, Point]) -> float:
        """What a step would gain with the right length, which may be up to twice its own."""
        (plan, _), ratio = pair, self._misses(*pair)[1]
        length, bend = 1 / max(ratio, 0.5), plan.step @ plan.hessian @ plan.step
        gain = bend * (length - ratio * length**2 / 2 - 1) - self._model.slopes[0] @ plan.step
        return float(gain) if np.isfinite(gain) else -math.inf

    def _corrected(self, plan: Plan, trial: Point) -> Plan | None:
        """The plan with the curvatures that `trial` has shown along its step."""
        (bends, ratio), length = self._misses(plan, trial), np.abs(plan.step / self._sizes).max()
        is_lost = len(self.tried) > 4 and all(self.gain(point) <= 0 for _, point in self.tried)
        if trial.f == math.inf and (trial.c > 0).any():  # It must end inside a kept constraint.
            bends += tuning.WAY_BACK * np.abs(bends)
        if is_lost or (trial.f == math.inf and not (trial.c > 0).any()):
            self.reach = length / 2
        elif self.gain(trial) > 0:
            self.reach = max(self.reach, 2 * length)
        hessian = plan.hessian * (np.clip(ratio, *tuning.RESCALING) if np.isfinite(ratio) else 1)
        found, along = self.plan(hessian, 0 * bends), hessian @ plan.step
        for _ in range(2 * bends.any()):
            if found is not None:
                share = found.step @ along / (plan.step @ along)
                found = self.plan(hessian, share**2 * bends) or found
        return found
