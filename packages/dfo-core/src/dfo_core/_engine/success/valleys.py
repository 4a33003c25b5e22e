"""Following a level valley far out, to see whether it is a plateau from which the values fall."""

import math

import numpy as np

from dfo_core._engine.protocol import Steps, together
from dfo_core._engine.success.lines import CLEAR
from dfo_core._engine.success.probes import Probes
from dfo_core._numerics.arrays import Array

_GROWTH, _BISECTIONS, _CORRECTIONS = 3.0, 8, 6
# Multiples of a step whose point fails.
_RETRIES = (1.0, 1.15, 0.85)


class Valley:
    """A valley with steps across it, `walls`, over which the Lagrangian bends by `bends`."""

    def __init__(self, probes: Probes, walls: Array, bends: Array) -> None:
        self._probes, self._walls, self._bends = probes, walls, bends

    def follow(self, step: Array, longest: float) -> Steps[bool]:
        """Lengthen `step` while the floor stays level, then look at the place where that ends.

        `longest` is a multiple of `step`. Returns whether the floor was level at first.
        """
        probes, levels = self._probes, []
        for _ in range(math.ceil(math.log(max(longest, 2.0), _GROWTH))):
            step, is_level = yield from self._floor(step)
            if not is_level:
                break
            levels.append(step)
            step = _GROWTH * step
        else:
            return True
        for _ in range(_BISECTIONS if len(levels) > 1 else 0):
            if probes.has_lower_lagrangian:
                break
            middle, is_level = yield from self._floor((levels[-1] + step) / 2)
            levels[-1], step = (middle, step) if is_level else (levels[-1], middle)
        return bool(levels)

    def _floor(self, step: Array) -> Steps[tuple[Array, bool]]:
        """Newton steps down the walls. Returns where they end if it is level, or else `step`."""
        probes, last, given = self._probes, math.inf, step
        for attempt in range(1 + _CORRECTIONS):
            point = yield from probes.first_working([multiple * step for multiple in _RETRIES])
            if not probes.is_feasible(point):
                break
            change, step = probes.change(point), point.x - probes.centre.x
            if change <= CLEAR * probes.margin:
                return step, change >= -probes.margin
            if change > 0.7 * last or attempt == _CORRECTIONS:
                break
            beside = yield from together(probes.at(step + wall) for wall in self._walls)
            slopes = np.array([probes.change(p) for p in beside]) - change - self._bends / 2
            moves = np.nan_to_num(-slopes / self._bends, posinf=0.0, neginf=0.0)
            if moves**2 @ self._bends < change / 3:
                break
            across = moves @ self._walls
            shares = (np.abs(one / probes.steps).max() for one in (given, across))
            step, last = step + min(1.0, np.divide(*shares)) * across, change
        return given, False
