"""Telling when the violation has stopped falling."""

from collections import deque

from dfo_core.engine import Point
from dfo_sqp._step.state import Parts

_STEPS = 8
# The change over that many steps, as a share of the violation: to change the merit, and to stop.
_SLOW, _STOPPED = 1e-2, 1e-5


class Creep:
    def __init__(self, parts: Parts) -> None:
        self._parts, self._changed = parts, False
        self._least: deque[float] = deque(maxlen=_STEPS)

    def has_stopped(self, point: Point) -> bool:
        """Call it after each step. It first lets the run go on after `change_merit`."""
        parts, least = self._parts, self._least
        if parts.is_feasible(point):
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
        self._changed = self._parts.subproblem.adapts = True
        self._parts.penalty.is_itemised = False
        self._least.clear()
        self._parts.restart()
        return True
