"""The direction: a QP, whose constraints are relaxed by an LP where they contradict each other."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from dfo_core.engine import (
    Array,
    LinearModel,
    Mask,
    Polyhedron,
    Problem,
    StepBox,
    VariableScales,
    elastic_step,
    solve_qp,
)
from dfo_sqp._parameters import Parameters

# The relaxation uses this share of the reach, which leaves the QP room for the objective.
_RELAXATION_SHARE = 0.8
# From this many variables on, it pays to take those that rest on a bound out of the QP.
_MANY = 40


@dataclass(frozen=True, eq=False)
class Direction:
    """The QP's step and multipliers. `curvature` is `step @ hessian @ step`."""

    step: Array
    multipliers: Array
    curvature: float


class Subproblem:
    def __init__(
        self, preset: Parameters, problem: Problem, scales: VariableScales, sampled: bool
    ) -> None:
        self._preset, self._problem = preset, problem
        self._is_equality, self._multipliers = problem.is_equality, np.zeros(problem.start.c.size)
        self.adapts = not preset.paper
        self._reach = StepBox(scales, preset.max_step, least=10 * problem.tol * sampled)

    def reset(self) -> None:
        self._reach.reset()

    def adapt(self, x: Array, move: Array, length: float) -> None:
        """If it `adapts`, the box around a step follows what the line search accepts."""
        if self.adapts:
            self._reach.adapt(x, move, length)

    def solve(self, model: LinearModel, hessian: Array, c: Array, has_prices: bool) -> Direction:
        """The step for the constraint values `c`. If the QP fails, the LP's step stands in.

        For the `has_prices` merit, each constraint is relaxed by itself, within the QP.
        """
        problem, preset, x = self._problem, self._preset, model.point.x
        c = c + model.margins
        reach = self._reach.at(x) if self.adapts else preset.max_step
        below, above = np.maximum(problem.lower - x, -reach), np.minimum(problem.upper - x, reach)
        region = Polyhedron(
            below, above, model.slopes[1:], np.where(self._is_equality, -c, -np.inf), -c
        )
        solution = self._qp(hessian, model, region)
        radius = _RELAXATION_SHARE * reach
        if not self.adapts and (violation := largest_violation(problem, c)):
            radius = min(preset.relaxation_radius, preset.relaxation_factor * violation)
            if solution is not None and np.abs(solution[0]).max() > radius:
                solution = None
        if solution is None and has_prices:
            solution = elastic_step(hessian, model.slopes[0], region, problem.keep_feasible)
        if solution is None:
            inner = replace(
                region, below=np.maximum(below, -radius), above=np.minimum(above, radius)
            )
            step = self._least_violation(inner, c)
            reached = c + region.matrix @ step
            soft = ~problem.keep_feasible
            shared = np.where(soft, largest_violation(problem, reached * soft), 0.0)
            slack = np.maximum(shared, problem.violations(reached))
            # The relaxed set may be a single point, which rounding must not lose.
            slack += 1e-10 * (np.abs(c) + np.abs(region.matrix) @ np.abs(step))
            wider = replace(region, low=region.low - slack, high=region.high + slack)
            solution = self._qp(hessian, model, wider) or (step, np.zeros(c.size))
        step, self._multipliers = solution
        return Direction(step, self._multipliers, float(step @ hessian @ step))

    def _qp(
        self, hessian: Array, model: LinearModel, region: Polyhedron
    ) -> tuple[Array, Array] | None:
        gradient = model.slopes[0]
        if gradient.size >= _MANY:
            held = _is_pressed(model.lagrangian(self._multipliers), region)
            while held.any() and not held.all():
                free, step = ~held, np.zeros(gradient.size)
                box = region.below[free], region.above[free]
                part = Polyhedron(*box, region.matrix[:, free], region.low, region.high)
                if (found := solve_qp(hessian[np.ix_(free, free)], gradient[free], part)) is None:
                    break
                step[free] = found[0]
                pressed = _is_pressed(model.lagrangian(found[1]) + hessian @ step, region)
                if pressed[held].all():
                    return step, found[1]
                held &= pressed
        return solve_qp(hessian, gradient, region)

    def _least_violation(self, region: Polyhedron, c: Array) -> Array:
        """The relaxation LP, in units of the box and of the present violation.

        With a tiny proximal term the QP solver does it in a fraction of the LP solver's time.
        """
        size, violation = region.below.size, largest_violation(self._problem, c)
        if not violation:
            return np.zeros(size)
        unit = np.maximum(np.maximum(region.above, -region.below), 1e-300)
        kept, both = self._problem.keep_feasible, self._is_equality
        rows, limits = region.matrix * (unit / violation), -c / violation
        # A kept row shares the relaxation only if it is short of its margin already.
        shares = np.where(kept, np.minimum(limits, 0.0), -1.0)
        matrix = np.vstack(
            [np.column_stack([rows, shares]), np.column_stack([-rows, shares])[both]]
        )
        high = np.concatenate([limits, -limits[both]])
        below, above = np.append(region.below / unit, 0.0), np.append(region.above / unit, 1.0)
        program = Polyhedron(below, above, matrix, np.full(high.size, -np.inf), high)
        cost = np.eye(size + 1)[-1]
        if (found := solve_qp(np.diag(cost + 1e-9), 0 * cost, program)) is not None:
            return found[0][:size] * unit
        if np.isfinite(matrix.sum() + high.sum()):
            box = list(zip(below.tolist(), above.tolist(), strict=True))
            if (solution := linprog(cost, matrix, high, bounds=box).x) is not None:
                return np.clip(solution[:size] * unit, region.below, region.above)
        return np.zeros(size)


def largest_violation(problem: Problem, c: Array) -> float:
    return float(problem.violations(c).max(initial=0.0))


def _is_pressed(slope: Array, region: Polyhedron) -> Mask:
    pressed: Mask = np.where(slope > 0, region.below, region.above) == 0
    return pressed
