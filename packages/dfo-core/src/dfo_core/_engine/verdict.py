"""Checks an algorithm's final status against the run's best point, and detects unboundedness."""

import numpy as np

from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Report, Stop
from dfo_core._engine.status import Status

# Beyond this multiple of its typical size, a step of that size is lost in a variable's rounding.
_RUNAWAY_SIZE = 1e15
# A factor of 1e100 from the start.
_RUNAWAY_LOGARITHM = 230.0
# Many modelling tools write this for an open side.
_NO_BOUND = 1e20
# Far below any real objective, and early enough to be met before an overflow.
_RUNAWAY_VALUE = -1e50
# Within this scaled distance, or this relative value, two points are the same solution.
_SAME_PLACE = 1e-3
_SAME_VALUE = 1e-6
AT_REST = (Status.CONVERGED, Status.NOISE_FLOOR, Status.STALLED, Status.INFEASIBLE)


def is_unbounded(problem: Problem, point: Point) -> bool:
    """Whether a new best point shows the objective falling without limit."""
    if point.violation > problem.feasibility_tol:
        return False
    if point.f < _RUNAWAY_VALUE * max(1.0, abs(problem.start.f)):
        return bool(np.isinf(problem.upper - problem.lower).any())
    if problem.logarithmic is not None:
        is_far = problem.logarithmic & (np.abs(point.x * problem.scale) > _RUNAWAY_LOGARITHM)
        if np.isinf(np.where(point.x > 0, problem.upper, problem.lower)[is_far]).any():
            return True
    if point.x.dot(point.x) < _RUNAWAY_SIZE**2:
        return False
    size = np.maximum(1.0, np.abs(problem.start.x))
    far = np.abs(point.x) > _RUNAWAY_SIZE * np.maximum(size, 1.0 / problem.scale)
    ahead = np.where(point.x > 0, problem.upper, -problem.lower) * problem.scale
    return bool(np.any(far & (ahead >= _NO_BOUND)))


def check_stop(problem: Problem, stop: Stop, last: Report, chosen: bool) -> Stop:
    """Check the status with which an algorithm ended, after its `last` report.

    `chosen` says that the run returns that report's point, not the best.
    """
    if stop.status not in AT_REST:
        return stop
    if chosen:
        allowed = problem.tolerances + (0 if last.noise is None else 2 * last.noise[0, 1:])
        within = problem.violations(last.point.c) <= allowed
        return stop if within.all() else Stop(Status.INFEASIBLE)
    if problem.archive.best.violation > problem.feasibility_tol:
        return Stop(Status.INFEASIBLE)
    if last.point.violation > problem.feasibility_tol:
        return Stop(Status.STALLED, "It came to rest at an infeasible point; x is an earlier one.")
    has_reason = stop.status == Status.STALLED and stop.detail
    if not has_reason and is_better_elsewhere(problem, last, problem.archive.best):
        return Stop(Status.STALLED, "It came to rest at a worse point than x.")
    return stop


def is_better_elsewhere(problem: Problem, last: Report, best: Point) -> bool:
    """Whether `best` is another and a better solution than the last one reported."""
    point = last.point
    apart = np.any(np.abs(best.x - point.x) > _SAME_PLACE * np.maximum(1.0, np.abs(point.x)))
    allowed = _SAME_VALUE * max(abs(point.f), problem.value_size(point.f))
    if last.multipliers is not None:
        # What the best point gains merely from its tolerated violation.
        gained = np.minimum(np.abs(best.c - point.c), 2 * problem.tolerances)
        allowed += 2 * float(np.abs(last.multipliers) @ gained)
    return bool(apart and point.f - best.f > allowed)
