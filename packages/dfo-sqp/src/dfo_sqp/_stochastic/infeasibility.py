"""The paper preset's test for a point at which the violation cannot be reduced."""

import numpy as np

from dfo_core.engine import LinearModel, Point, Steps, evaluate, has_stalled
from dfo_sqp._step.state import SqpState
from dfo_sqp._step.subproblem import largest_violation

# Shares of the violation: iterates that change it by less are probed, and a probe must gain more.
_SLOW, _NO_CHANGE = 1e-2, 1e-3
# Probes begin at this multiple of the step that reduces the violation, and grow by this factor.
_SHORTEST, _GROWTH, _MOST_PROBES = 4.0**-5, 4.0, 40


class InfeasibilityTest:
    """The published steps are no longer than twice the violation, however far away the feasible
    set is. Slow progress therefore proves nothing, and the constraints themselves are probed.
    """

    def __init__(self, state: SqpState) -> None:
        self._state = state
        self._violations: list[float] = []

    def is_trapped(self, model: LinearModel, point: Point) -> Steps[bool]:
        """Whether the violation cannot fall. Call it after each iteration, with the iterate."""
        self._violations.append(point.violation)
        if self._state.is_feasible(point):
            self._violations.clear()
        if not has_stalled(self._violations, _SLOW):
            return False
        self._violations.clear()
        return not (yield from self._can_fall(model))

    def _can_fall(self, model: LinearModel) -> Steps[bool]:
        """Look along the step, until the linearised constraints would hold or the bounds end it."""
        state, point, problem = self._state, model.point, self._state.problem
        step = state.step_to_constraints(model, point)
        fall = point.violation - largest_violation(problem, point.c + model.slopes[1:] @ step)
        for multiple in _SHORTEST * _GROWTH ** np.arange(_MOST_PROBES):
            if not 0 < multiple * fall <= _GROWTH * point.violation:
                break
            probe = yield from evaluate(problem.move(point.x, multiple * step))
            if probe.violation < (1 - _NO_CHANGE) * point.violation:
                return True
            if probe.violation > 2 * point.violation:
                break
        return False
