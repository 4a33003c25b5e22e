"""The Hessian, the penalty and the other parts of a step, which last for a whole run."""

from dataclasses import replace
from functools import partial

import numpy as np

from dfo_core.engine import ArcSearch, Array, LinearModel, Point, Problem, VariableScales
from dfo_sqp._parameters import Parameters
from dfo_sqp._step.derivatives import Differentiator
from dfo_sqp._step.hessian import Hessian
from dfo_sqp._step.penalty import Penalty
from dfo_sqp._step.subproblem import Direction, Subproblem


class SqpState:
    def __init__(self, preset: Parameters, problem: Problem, sampled: bool = False) -> None:
        self.preset, self.problem, self.scales = preset, problem, VariableScales(problem)
        self.differentiator = Differentiator(problem, self.scales, objective=not sampled)
        self.subproblem = Subproblem(preset, problem, self.scales, sampled)
        self.penalty = Penalty(preset, problem)
        self.hessian = Hessian(preset, problem, self.scales)

    def direction(self, model: LinearModel, c: Array) -> Direction:
        return self.subproblem.solve(model, self.hessian.matrix, c, self.penalty.has_prices)

    def step_to_constraints(self, model: LinearModel, point: Point) -> Array:
        """The shortest step from `point` onto the constraints, by the slopes of `model`."""
        flat = np.vstack([np.zeros(point.x.size), model.slopes[1:]])
        return self.direction(replace(model, point=point, slopes=flat), point.c).step

    def line_search(self, model: LinearModel, direction: Direction) -> ArcSearch:
        def step_for(c: Array) -> Array:
            return self.direction(model, c).step

        merit, adapt = partial(self.penalty.merit, model), self.subproblem.adapt
        return ArcSearch(model, direction.step, direction.multipliers, merit, step_for, adapt)

    def is_feasible(self, point: Point, share: float = 1.0) -> bool:
        """Whether `point` is feasible to a `share` of the tolerance plus twice the noise."""
        tolerance = share * self.problem.feasibility_tol
        if point.violation <= tolerance or not self.differentiator.is_noisy:
            return point.violation <= tolerance
        allowed = share * (self.problem.tolerances + 2 * self.differentiator.noise[0, 1:])
        return bool((self.problem.violations(point.c) <= allowed).all())

    def restart(self) -> None:
        """Forget what misleading derivatives have taught."""
        self.hessian.reset()
        self.subproblem.reset()
        self.penalty.reset()
