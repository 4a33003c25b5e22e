"""The recent evaluations, from which the models are built."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from dfo_core.engine import Array, Mask, Point, Problem, Steps, evaluate, evaluate_all
from dfo_directsearch import _tuning as tuning

# The cause of a refusal that no constraint explains.
_FAILURE = -1


@dataclass(slots=True, eq=False, kw_only=True)
class Rejected(Point):
    """A point that violates a yes-or-no constraint. The models must not use what was `seen`."""

    seen: Array


class RecentPoints:
    """The latest points `x`, and their `values`: objective, then constraints, NaN if not obtained.

    `refused` holds the points that gave no values at all, each with its cause: the index of a
    yes-or-no constraint, or -1. `latest` has all new points, until they are taken.
    `highest` is the largest value that each constraint has had.

    It begins with the `earlier` points of other runs. `is_own` marks those that this run asked for.

    The values are copies of the table's. Every step reads them, and to take them from the archive
    each time would cost a tenth more; under `log_scale` its `x` also differ by rounding.
    """

    def __init__(self, problem: Problem, earlier: list[Point]) -> None:
        self._problem, start = problem, problem.start
        capacity = tuning.RECENT_POINTS * (start.x.size + 1)
        self._x = np.empty((capacity, start.x.size))
        self._values = np.empty((capacity, 1 + start.c.size))
        self._points, self._is_own = [start] * capacity, np.ones(capacity, bool)
        self.count = 0
        self.refused: deque[tuple[Array, int]] = deque(maxlen=capacity // 2)
        self.highest = start.c.copy()
        self.latest: deque[Point] = deque(maxlen=2 * capacity)
        for point in earlier:
            # A fit models each residual, which a point without them would prevent.
            if start.residuals is None or point.residuals is not None or point.f == math.inf:
                self.add(point)
        self._is_own[: self.count] = False
        self.add(start)

    @property
    def x(self) -> Array:
        return self._x[: self.count]

    @property
    def values(self) -> Array:
        return self._values[: self.count]

    @property
    def is_own(self) -> Mask:
        return self._is_own[: self.count]

    def residuals(self, index: int) -> Array | None:
        return self._points[index].residuals

    def points(self) -> list[Point]:
        """The run's own that gave values, each with its largest violation without weights."""
        violations = self._problem.violations(self.values[:, 1:]).max(axis=1, initial=0.0)
        own = np.flatnonzero(self.is_own)
        return [replace(self._points[k], violation=float(violations[k])) for k in own]

    def since(self, count: int) -> Array:
        """The points with an objective that were added after the first `count`."""
        rows = np.arange(count, self.count) % len(self._x)
        points: Array = self._x[rows[~np.isnan(self._values[rows, 0])]]
        return points

    def is_doomed(self, x: Array, sizes: Array, count: int) -> bool:
        """Whether the `count` nearest points to `x` were all refused."""
        if len(self.refused) < count:
            return False
        refused = np.linalg.norm((np.array([at for at, _ in self.refused]) - x) / sizes, axis=1)
        nearest = np.linalg.norm((self.x - x) / sizes, axis=1).min()
        return np.unique(refused[refused < nearest]).size >= count

    def add(self, point: Point) -> None:
        self.latest.append(point)
        if is_refused(point):
            causes = np.flatnonzero(np.isinf(point.c)).tolist()
            self.refused.extend((point.x, cause) for cause in causes or [_FAILURE])
            return
        if not (is_same := (self.x == point.x).all(axis=1)).any():
            row, self.count = self.count % len(self._x), self.count + 1
        elif self._is_own[row := int(is_same.argmax())]:
            return
        self.highest = np.fmax(self.highest, point.c)
        self._x[row], self._values[row, 1:] = point.x, point.c
        self._values[row, 0] = point.f if point.f < math.inf else math.nan
        self._points[row], self._is_own[row] = point, True

    def drop_earlier(self) -> bool:
        """Keep only the places of the earlier runs' points. Returns whether any had values."""
        had_values = not np.isnan(self.values[~self.is_own]).all()
        self.values[~self.is_own] = np.nan
        return had_values

    def forget(self, centre: Point) -> None:
        """Forget all points that gave values, but the `centre`."""
        self.count = 0
        self.add(centre)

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
    return point.failed or (point.f == math.inf and not np.isfinite(point.c).any())
