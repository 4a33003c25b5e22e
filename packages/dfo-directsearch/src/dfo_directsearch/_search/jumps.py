"""Tells when short steps meet jumps in the objective, which hide its trend from the models."""

import math
from collections import deque

import numpy as np

from dfo_core.engine import Point, Steps, evaluate

# A change is suspect if it is this many times steeper than those over steps this much longer.
_STEEPER, _LONGER = 6.0, 4.0
_REMEMBERED, _LEAST_REFERENCES, _MOST_SUSPECTS = 40, 3, 4
# It is a jump if, in so many halvings of the step, one half has at most this share of the other's.
_HALVINGS, _LESSER_HALF = 4, 0.2
# A jump counts from this share of the run's gain.
_SHARE = 3e-3


class Jumps:
    """Looks for a jump, and keeps its `height`. `first` is the objective at the start."""

    def __init__(self, first: float) -> None:
        self._first, self._suspects, self.height = first, 0, 0.0
        # The lengths of the latest steps, and the slopes over them.
        self._steps: deque[tuple[float, float]] = deque(maxlen=_REMEMBERED)

    @property
    def is_found(self) -> bool:
        return self.height > 0

    def doubt(self, least: float) -> None:
        """Noise can look like a jump that is lower than this."""
        if 0 < self.height < least:
            self.height, self._suspects = 0.0, _MOST_SUSPECTS

    def examine(
        self, centre: Point, trial: Point, length: float, expected: float, slope: float
    ) -> Steps[None]:
        """The objective's model has that `slope`, and `expected` that value at the step's end."""
        if self.is_found or self._suspects >= _MOST_SUSPECTS or not length:
            return
        change = abs(trial.f - centre.f)
        longer = [one for other, one in self._steps if other >= _LONGER * length]
        self._steps.append((length, max(change / length, slope)))
        size = min(change, abs(trial.f - expected))
        is_large = size > _SHARE * abs(self._first - centre.f) and len(longer) >= _LEAST_REFERENCES
        if is_large and size > _STEEPER * length * np.median(longer[-10:]):
            self._suspects += 1
            self.height = yield from _height(centre, trial)


def _height(one: Point, other: Point) -> Steps[float]:
    """The jump between two points, or zero. Both halves of a short way share a smooth change."""
    for _ in range(_HALVINGS):
        middle = yield from evaluate((one.x + other.x) / 2)
        near, far = abs(middle.f - one.f), abs(other.f - middle.f)
        is_new = (middle.x != one.x).any() and (middle.x != other.x).any()
        if not (is_new and min(near, far) < _LESSER_HALF * max(near, far) < math.inf):
            return 0.0
        one, other = (one, middle) if near > far else (middle, other)
    return abs(one.f - other.f)
