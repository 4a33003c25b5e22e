"""Leaving a violated constraint that levels off, and so gives the models no slope."""

import math

import numpy as np

from dfo_core.engine import Array, Point, Steps, evaluate, evaluate_all
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._run_state import RunState


def escape_violation(state: RunState, centre: Point) -> Steps[tuple[Point, Array] | None]:
    """A point that halves the violations of `centre`, and prices that keep the steps from them.

    It is a past point, or one a long step away along an axis. It may violate other constraints.
    If there is none, it is a new start.
    """
    problem, recent, polytope = state.problem, state.recent, state.polytope
    own = problem.violations(centre.c)
    trapping = (own > problem.tolerances) & (own > tuning.TRAPPING * own.max())
    level = own[trapping].sum()

    def totals() -> Array:
        """The whole violation of each recent point that is a way out."""
        amounts = problem.violations(recent.values[:, 1:])
        is_way = (amounts[:, trapping].sum(axis=1) < level / 2) & ~np.isnan(recent.values[:, 0])
        return np.where(is_way & recent.is_own, amounts.sum(axis=1), np.inf)

    sizes = state.scales.sizes(centre.x)
    steps = np.clip(problem.widths / 3, sizes, tuning.LONGEST_STEP * sizes) * polytope.basis.T
    for step in (*steps, *-steps):
        if totals().min() < level / 2:
            break
        yield from recent.evaluate(polytope.nearest(centre.x + step))
    point: Point | None
    if totals().min() < math.inf:
        point = yield from evaluate(recent.x[totals().argmin()].copy())
    else:
        point = yield from _elsewhere(state, sizes)
    if point is None:
        return None
    changes = abs(point.f - centre.f) + abs(problem.start.f - centre.f)
    return point, tuning.VIOLATION_PRICE * changes / level * trapping


def _elsewhere(state: RunState, sizes: Array) -> Steps[Point | None]:
    """The least violation among a few points around the start, for another approach."""
    problem, basis = state.problem, state.polytope.basis
    steps = problem.rng.uniform(-1, 1, (tuning.ESCAPES, sizes.size)) * sizes @ basis @ basis.T
    points = yield from evaluate_all([state.polytope.nearest(problem.start.x + s) for s in steps])
    usable = [point for point in points if point.f < math.inf]
    for point in usable:
        state.recent.add(point)
    return min(usable, key=lambda point: point.violation, default=None)
