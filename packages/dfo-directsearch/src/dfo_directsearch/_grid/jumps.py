"""Tells when short steps meet jumps in the objective, which hide its trend from the models.

Without a grid, the poll's long steps lead out of such a jam. With one, they would come only after
the variables on the grid have been held.
"""

import math
from collections import deque

import numpy as np

from dfo_core.engine import Point, Steps, evaluate

# A change is suspect if it is this many times steeper than those over steps this much longer.
_STEEPER, _LONGER = 6.0, 4.0
_REMEMBERED, _LEAST_REFERENCES, _MOST_SUSPECTS = 40, 3, 4
# It is a jump if, in so many halvings of the step, one half has at most this share of the other's.
_HALVINGS, _LESSER_HALF = 4, 0.2
# A jump, or what a new start has gained, counts from this share of the run's gain.
_SHARE = 3e-3
# The radii of the new starts, in turn. They end after so many in a row without a gain.
_RADII, _MOST_IN_VAIN = (1.0, 0.5, 1.5, 0.7), 4
# Among jumps, the models are given up at this radius.
BLIND_RADIUS = 0.015


class Jumps:
    """`first` is the objective at the start. `starts` counts the new starts."""

    def __init__(self, first: float) -> None:
        self._first, self._level = first, math.inf
        # The lengths of the latest steps, and the slopes over them.
        self._steps: deque[tuple[float, float]] = deque(maxlen=_REMEMBERED)
        self._is_found = False
        self.starts = self._suspects = self._in_vain = 0

    def examine(
        self, centre: Point, trial: Point, length: float, expected: float, slope: float
    ) -> Steps[None]:
        """The objective's model has that `slope`, and `expected` that value at the step's end."""
        if self._is_found or self._suspects >= _MOST_SUSPECTS or not length:
            return
        change = abs(trial.f - centre.f)
        longer = [one for other, one in self._steps if other >= _LONGER * length]
        self._steps.append((length, max(change / length, slope)))
        size = min(change, abs(trial.f - expected))
        is_large = size > _SHARE * abs(self._first - centre.f) and len(longer) >= _LEAST_REFERENCES
        if is_large and size > _STEEPER * length * np.median(longer[-10:]):
            self._suspects += 1
            self._is_found = yield from _is_jump(centre, trial)

    def wider_radius(self, radius: float, f: float) -> float | None:
        """The radius with which to start anew from the objective `f`, if that is due."""
        if not self._is_found or radius > BLIND_RADIUS or self._in_vain >= _MOST_IN_VAIN:
            return None
        has_gained = self._level - f > _SHARE * abs(self._first - f)
        self._in_vain, self._level = 0 if has_gained else self._in_vain + 1, min(f, self._level)
        self.starts += 1
        return _RADII[(self.starts - 1) % len(_RADII)]


def _is_jump(one: Point, other: Point) -> Steps[bool]:
    """A smooth change is shared by both halves of a short way, and noise is in both."""
    for _ in range(_HALVINGS):
        middle = yield from evaluate((one.x + other.x) / 2)
        near, far = abs(middle.f - one.f), abs(other.f - middle.f)
        is_new = (middle.x != one.x).any() and (middle.x != other.x).any()
        if not (is_new and min(near, far) < _LESSER_HALF * max(near, far) < math.inf):
            return False
        one, other = (one, middle) if near > far else (middle, other)
    return True
