"""What the search and the poll of one run share."""

import math

from dfo_core.engine import Merit, Point, Problem, VariableScales
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._contest import Contest
from dfo_directsearch._parameters import TOL, Parameters
from dfo_directsearch._polytope import Polytope
from dfo_directsearch._recent_points import RecentPoints
from dfo_directsearch._spans import sizes_for


class RunState:
    def __init__(
        self,
        parameters: Parameters,
        problem: Problem,
        contest: Contest | None,
        earlier: list[Point],
    ) -> None:
        self.parameters, self.problem, self.contest = parameters, problem, contest
        # Under a loose `tol` the test for success ends the run early, and the models work as usual.
        self.tol = TOL if problem.finest_step else problem.tol
        self.scales, self.polytope = VariableScales(problem), Polytope(problem)
        wanted = 0.0 if contest is None else sizes_for(contest.spans) / 2
        while self.scales.stretch(self.scales.sizes(problem.start.x) < wanted):
            pass
        self.recent = RecentPoints(problem, earlier)
        self.points_at_once = parameters.points_at_once or problem.workers
        start = problem.start
        unit, decrease = problem.value_scale, parameters.sufficient_decrease
        self.sufficient_decrease = 1e-9 if decrease is None else decrease / unit
        weight, width = parameters.barrier_weight, parameters.penalty_width
        default_width = 1 / max(abs(start.f), 10) if parameters.paper else 0.1
        in_polytope = problem.keep_feasible & problem.linear
        self.merit = Merit(
            barrier=((start.c < 0) & ~in_polytope)[: problem.n_ineq],
            barrier_weight=0.1 if weight is None else weight / unit,
            penalty_width=default_width if width is None else width * unit,
            exponent=parameters.penalty_exponent,
        )

    @property
    def has_many_variables(self) -> bool:
        """Whether differences cost less than interpolation. Residuals need no curvature at all."""
        start = self.problem.start
        few = tuning.FEW_CONSTRAINED if start.c.size else tuning.FEW
        return self.polytope.basis.shape[1] > few and start.residuals is None

    def least_gain(self, point: Point) -> float:
        """The gain from which a step is worth taking."""
        return tuning.WORTHLESS * self.tol * min(self.problem.value_size(point.f), abs(point.f))

    def gap(self, value: float) -> float:
        """How far a value is from the best of a global search; zero if the run has no rival."""
        if self.contest is None or self.contest.level == math.inf:
            return 0.0
        return max(abs(value - self.contest.level), math.ulp(value))

    def admit_kept(self, point: Point) -> None:
        """A kept constraint that was active at the start joins the barrier when it can."""
        problem = self.problem
        inside = problem.keep_feasible & ~problem.linear & (point.c < 0)
        self.merit.barrier = self.merit.barrier | inside[: problem.n_ineq]
