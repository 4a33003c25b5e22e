"""The evaluations of earlier runs, from which a search's first models are built."""

import math
from collections.abc import Callable

import numpy as np

from dfo_core.engine import Point, Problem, Steps, Stop
from dfo_directsearch import _tuning as tuning

Algorithm = Callable[[Problem, list[Point]], Steps[Stop]]
"""A local run, which is also given the `earlier_points`."""


def earlier_points(problem: Problem, most: int) -> list[Point]:
    """Up to `most` known points near the start that suit a model, the nearest last.

    They may be mere guides, so none of them is to be reported before it is evaluated.
    """
    if not problem.goes_on:
        return []
    archive, start = problem.archive, problem.start
    base, pinned = start.values, problem.pinned
    limits = tuning.WILD**2 * np.maximum(np.abs(base), 1.0)

    def suits(point: Point) -> bool:
        is_off_plane = (np.abs(point.c[pinned]) > problem.tolerances[pinned]).any()
        if is_off_plane or not np.isfinite(point.x).all() or (point.x == start.x).all():
            return False
        return point.f == math.inf or bool((np.abs(point.values - base) < limits).all())

    return [*filter(suits, map(archive.at, reversed(archive.near(start.x, most))))]
