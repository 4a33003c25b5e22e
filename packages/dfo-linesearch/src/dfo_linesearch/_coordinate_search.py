"""Step 1 of LOG-DFL."""

import math

import numpy as np

from dfo_core.engine import Array, Merit, Point, Problem, Steps, VariableScales
from dfo_linesearch._line_search import LineSearch
from dfo_linesearch._parameters import Parameters
from dfo_linesearch._sweep import Sweep

_HARDENING = 1e-2


class CoordinateSearch:
    """The line searches, with a step and a preferred side for each variable."""

    def __init__(
        self, parameters: Parameters, problem: Problem, scales: VariableScales, merit: Merit
    ) -> None:
        self._search = LineSearch.of(problem, parameters)
        self.steps: Array = np.full(problem.start.x.size, parameters.initial_step)
        self._sides = [1.0] * self.steps.size
        self._problem, self._scales, self._merit = problem, scales, merit
        self._parameters, self._violation_at_rest = parameters, math.inf

    def sweep(self, point: Point) -> Steps[tuple[Sweep, float, float]]:
        """Returns the sweep, its longest step tried or taken, and g_min along it."""
        merit = self._merit
        sweep, slack = Sweep(point), merit.slack(point)
        for i, step in enumerate(self.steps.tolist()):
            line = yield from self._search.log_dfl(merit, sweep.point, i, step, self._sides[i])
            sweep.add(i, line)
            if line.step:
                self._sides[i] = math.copysign(1.0, line.step)
                slack = min(slack, merit.slack(line.point))
        # A step cut short by a bound, or one that shrinks while others work, must stay usable.
        reached = np.maximum(self.steps, np.abs(sweep.steps))
        shrunk = np.maximum(
            self._parameters.contraction * self.steps, self._scales.resolution(sweep.point.x) / 10
        )
        self.steps = np.where(sweep.steps != 0, reached, shrunk)
        return sweep, float(reached.max()), slack

    def harden(self, point: Point) -> bool:
        """Harden the penalty of a run that rests outside the constraints, while that helps."""
        if not self._problem.feasibility_tol < point.violation < self._violation_at_rest / 2:
            return False
        self._violation_at_rest = point.violation
        self._merit.penalty_width *= _HARDENING
        self.steps[:] = self._parameters.initial_step * min(1.0, point.violation)
        return True
