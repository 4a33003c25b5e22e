"""Telling when the violation has stopped falling."""

from collections import deque

from dfo_core.engine import Point
from dfo_sqp._step.state import SqpState

_STEPS = 8
# The change over that many steps, as a share of the violation: to change the merit, and to stop.
_SLOW, _STOPPED = 1e-2, 1e-5


class ViolationStall:
    def __init__(self, state: SqpState) -> None:
        self._state, self._changed = state, False
        self._least: deque[float] = deque(maxlen=_STEPS)

    def has_stopped(self, point: Point) -> bool:
        """Call it after each step. It first lets the run go on after `change_merit`."""
        state, least = self._state, self._least
        if state.is_feasible(point):
            least.clear()
            return False
        least.append(point.violation)
        share = _STOPPED if self._changed else _SLOW
        if len(least) < _STEPS or max(least) - min(least) > share * least[0]:
            return False
        return not self.change_merit()

    def change_merit(self) -> bool:
        """Change to minimising the largest violation in an adaptive box, unless that is done.

        An infeasible run should end where that violation is stationary. In a fixed, wide box the
        steps would only creep there.
        """
        if self._changed:
            return False
        self._changed = self._state.subproblem.adapts = True
        self._state.penalty.has_prices = False
        self._least.clear()
        self._state.restart()
        return True
