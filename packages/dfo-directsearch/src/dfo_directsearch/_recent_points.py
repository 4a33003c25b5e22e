"""The recent evaluations, from which the models are built."""

import math
from collections import deque

import numpy as np

from dfo_core.engine import Array, Point, Problem, Steps, evaluate, evaluate_all

# Older points are forgotten, which keeps the time per evaluation flat.
_KEPT_PER_VARIABLE = 30


class RecentPoints:
    """A row of `values` is the objective, then the constraints; NaN where it was not obtained.

    `refused` holds the points that gave no values at all.
    """

    def __init__(self, problem: Problem) -> None:
        start = problem.start
        capacity = _KEPT_PER_VARIABLE * (start.x.size + 1)
        self._x = np.empty((capacity, start.x.size))
        self._values = np.empty((capacity, 1 + start.c.size))
        self.count = 0
        self.refused: deque[Array] = deque(maxlen=capacity // 3)
        self.add(start)

    @property
    def x(self) -> Array:
        return self._x[: self.count]

    @property
    def values(self) -> Array:
        return self._values[: self.count]

    def since(self, count: int) -> Array:
        """The points with an objective that were added after the first `count`."""
        rows = np.arange(count, self.count) % len(self._x)
        points: Array = self._x[rows[~np.isnan(self._values[rows, 0])]]
        return points

    def add(self, point: Point) -> None:
        if is_refused(point):
            self.refused.append(point.x)
            return
        if (self.x == point.x).all(axis=1).any():
            return
        row = self.count % len(self._x)
        self._x[row], self._values[row, 1:] = point.x, point.c
        self._values[row, 0] = point.f if point.f < math.inf else math.nan
        self.count += 1

    def evaluate(self, x: Array) -> Steps[Point]:
        point = yield from evaluate(x)
        self.add(point)
        return point

    def evaluate_all(self, xs: list[Array]) -> Steps[list[Point]]:
        points = yield from evaluate_all(xs)
        for point in points:
            self.add(point)
        return points


def is_refused(point: Point) -> bool:
    return point.failed or (point.f == math.inf and bool(np.isnan(point.c).all()))
