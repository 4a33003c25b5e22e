"""A bounded sample of all that has been evaluated, for steps that are longer than a model's."""

import numpy as np
from scipy.spatial.distance import cdist

from dfo_core.engine import Array, Mask, Point, Problem, Readings
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._recent_points import Rejected


def suits_random_steps(problem: Problem) -> bool:
    """Whether there are no equalities but kept linear ones. No random step meets another."""
    return not (problem.is_equality & ~problem.pinned).any()


def seen_values(point: Point) -> Array:
    """A point's values, also those that the models must not use; NaN where there are none."""
    values = point.seen if isinstance(point, Rejected) else point.values
    return np.where(np.isfinite(values), values, np.nan)


class Landscape:
    """Keeps the best point of each place. `values` are NaN where they were not obtained.

    They are as its search saw them, which under the extreme barrier is less than the table has.
    """

    def __init__(self, problem: Problem, spans: Array, grain: float) -> None:
        """Points closer than `grain`, as a share of the `spans`, count as one place."""
        self._problem, self.spans, self._grain, self._count = problem, spans, grain, 0
        capacity = min(2 * tuning.RECENT_POINTS * (spans.size + 1), tuning.MOST_PLACES)
        self._x = np.empty((capacity, spans.size))
        self._values = np.empty((capacity, 1 + problem.start.c.size))
        self._ranks = np.empty((capacity, 2))

    @property
    def x(self) -> Array:
        return self._x[: self._count]

    @property
    def values(self) -> Array:
        return self._values[: self._count]

    @property
    def works(self) -> Mask:
        return ~np.isnan(self.values[:, 0])

    @property
    def readings(self) -> Readings:
        """For a Bayesian search."""
        values, problem = self.values, self._problem
        c = np.where(problem.is_equality, np.abs(values[:, 1:]), values[:, 1:]) - problem.tolerances
        return Readings(self.x, np.column_stack([values[:, 0], c]))

    def add(self, point: Point) -> None:
        """Keep a point. If there is no room, it replaces the nearest one if it is better."""
        row, rank = self._count, self._problem.rank(point)
        if row:
            distances = self.distances(point.x[None])[0]
            nearest = int(distances.argmin())
            if distances[nearest] < self._grain or row == len(self._x):
                # Today's values replace those of an earlier run at the same point.
                is_renewed = self._problem.goes_on and not distances[nearest]
                if rank >= tuple(self._ranks[nearest]) and not is_renewed:
                    return
                row = nearest
        self._x[row], self._ranks[row], self._count = point.x, rank, max(self._count, row + 1)
        self._values[row] = seen_values(point)

    def distances(self, xs: Array) -> Array:
        """The distance from each of `xs` to each kept point, in spans."""
        return cdist(xs / self.spans, self.x / self.spans)

    def levels(self, values: Array) -> Array:
        """The objective of each row, with its violation priced in."""
        known = self.values[self.works]
        spreads = np.median(np.abs(known - np.median(known, axis=0)), axis=0)
        spreads = np.where(spreads > 0, spreads, np.ptp(known, axis=0))
        shares = np.where(spreads[1:] > 0, self._problem.violations(values[:, 1:]) / spreads[1:], 0)
        levels = values[:, 0] + tuning.VIOLATION_PRICE * (spreads[0] or 1.0) * shares.max(
            axis=1, initial=0.0
        )
        return np.where(np.isnan(levels), np.inf, levels)
