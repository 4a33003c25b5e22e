"""Tells when short steps meet jumps in the objective, which hide its trend from the models."""

import math
from collections import deque

import numpy as np

from dfo_core.engine import Point, Steps, evaluate
from dfo_directsearch import _tuning as tuning


class Jumps:
    """Looks for a jump, and keeps its `height`. `first` is the objective at the start."""

    def __init__(self, first: float) -> None:
        self._first, self._suspects, self.height = first, 0, 0.0
        # The lengths of the latest steps, and the slopes over them.
        self._steps: deque[tuple[float, float]] = deque(
            maxlen=tuning.JUMP_LONGER * tuning.REMEMBERED_STEPS
        )

    @property
    def is_found(self) -> bool:
        return self.height > 0

    def doubt(self, least: float) -> None:
        """Noise can look like a jump that is lower than this."""
        if 0 < self.height < least:
            self.height, self._suspects = 0.0, tuning.JUMP_CHECKS

    def examine(
        self, centre: Point, trial: Point, length: float, expected: float, slope: float
    ) -> Steps[None]:
        """The objective's model has that `slope`, and `expected` that value at the step's end."""
        if self.is_found or self._suspects >= tuning.JUMP_CHECKS or not length:
            return
        change = abs(trial.f - centre.f)
        longer = [one for other, one in self._steps if other >= tuning.JUMP_LONGER * length]
        self._steps.append((length, max(change / length, slope)))
        size = min(change, abs(trial.f - expected))
        is_large = size > tuning.CLEAR_GAIN * abs(self._first - centre.f) and len(longer) > 2
        if is_large and size > tuning.JUMP_STEEPER * length * np.median(
            longer[-tuning.REMEMBERED_STEPS :]
        ):
            self._suspects += 1
            self.height = yield from _height(centre, trial)


def _height(one: Point, other: Point) -> Steps[float]:
    """The jump between two points, or zero. Both halves of a short way share a smooth change."""
    for _ in range(tuning.JUMP_CHECKS):
        middle = yield from evaluate((one.x + other.x) / 2)
        near, far = abs(middle.f - one.f), abs(other.f - middle.f)
        is_new = (middle.x != one.x).any() and (middle.x != other.x).any()
        if not (is_new and min(near, far) < tuning.LESSER_HALF * max(near, far) < math.inf):
            return 0.0
        one, other = (one, middle) if near > far else (middle, other)
    return abs(one.f - other.f)
