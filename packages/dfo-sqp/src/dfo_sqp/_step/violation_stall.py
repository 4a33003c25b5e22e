"""Telling when the violation has stopped falling."""

from dfo_core.engine import Point, has_stalled
from dfo_sqp._step.state import SqpState

# The change over several steps, as a share of the violation: to change the merit, and to stop.
_SLOW, _STOPPED = 1e-2, 1e-5


class ViolationStall:
    def __init__(self, state: SqpState) -> None:
        self._state, self._changed = state, False
        self._violations: list[float] = []

    def has_stopped(self, point: Point) -> bool:
        """Whether the violation has stalled, even after `change_merit`. Call it after each step."""
        self._violations.append(point.violation)
        if self._state.is_feasible(point):
            self._violations.clear()
        share = _STOPPED if self._changed else _SLOW
        return has_stalled(self._violations, share) and not self.change_merit()

    def change_merit(self) -> bool:
        """Change to minimising the largest violation in an adaptive box, unless that is done.

        An infeasible run should end where that violation is stationary. In a fixed, wide box the
        steps would get there only slowly.
        """
        if self._changed:
            return False
        self._changed = self._state.subproblem.adapts = True
        self._state.penalty.has_prices = False
        self._violations.clear()
        self._state.restart()
        return True
