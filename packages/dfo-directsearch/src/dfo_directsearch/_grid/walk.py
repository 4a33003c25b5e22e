"""Goes through a small grid in order, for a search that finds no new point by itself."""

import itertools
from collections.abc import Iterator

import numpy as np

from dfo_core.engine import Array, Problem, Steps, evaluate

_SMALL_GRID = 4096


class GridWalk:
    """Only a grid that `is_small` has any points here."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._points = problem, _all_points(problem)

    @property
    def is_small(self) -> bool:
        return next(_all_points(self._problem), None) is not None

    def advance(self) -> Steps[bool]:
        """Go on as far as the next new point. Returns whether there was one."""
        left = self._problem.remaining()
        for x in self._points:
            yield from evaluate(x)
            if self._problem.remaining() < left:
                return True
        return False


def _all_points(problem: Problem) -> Iterator[Array]:
    """All points of a small grid; none of a large one."""
    if (grid := problem.grid) is not None and grid.mask.all():
        ends = np.rint(grid.indices(np.array([problem.lower, problem.upper])))
        if np.prod(ends[1] - ends[0] + 1) <= _SMALL_GRID:
            ranges = [np.arange(low, high + 1) for low, high in ends.T]
            yield from (grid.values(np.array(one)) for one in itertools.product(*ranges))
