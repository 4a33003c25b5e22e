"""The parts from which all three methods are built."""

from dfo_core.engine import Array, Point, Problem, Ruler
from dfo_sqp._parameters import Rules
from dfo_sqp._step.derivatives import Differentiator, Tangent
from dfo_sqp._step.hessian import Hessian
from dfo_sqp._step.penalty import Penalty
from dfo_sqp._step.subproblem import Direction, Subproblem


class Parts:
    def __init__(self, rules: Rules, problem: Problem, sampled: bool = False) -> None:
        self.rules, self.problem, self.ruler = rules, problem, Ruler(problem)
        self.differentiator = Differentiator(problem, self.ruler, objective=not sampled)
        self.subproblem = Subproblem(rules, problem, self.ruler, sampled)
        self.penalty = Penalty(rules, problem)
        self.hessian = Hessian(rules, problem, self.ruler)

    def direction(self, tangent: Tangent, c: Array) -> Direction:
        return self.subproblem.solve(tangent, self.hessian.matrix, c, self.penalty.is_itemised)

    def is_feasible(self, point: Point, share: float = 1.0) -> bool:
        """To a share of the user's tolerance plus twice the noise."""
        tolerance = share * self.problem.feasibility_tol
        if point.violation <= tolerance or not self.differentiator.is_noisy:
            return point.violation <= tolerance
        allowed = tolerance + 2 * share * self.differentiator.noise[0, 1:]
        return bool((self.problem.violations(point.c) <= allowed).all())

    def restart(self) -> None:
        """Forget what misleading derivatives have taught."""
        self.hessian.reset()
        self.subproblem.reset()
        self.penalty.reset()
