"""Judging the point at which LOG-DFL's steps have shrunk to the tolerance."""

import numpy as np

from dfo_core import Linearization, Status, linearized_criticality
from dfo_core.engine import (
    Array,
    Mask,
    Problem,
    Ruler,
    Steps,
    Stop,
    forward_differences,
    stop_at_rest,
)
from dfo_linesearch._sqp import DIFFERENCE_STEP
from dfo_linesearch._sweep import Sweep

# At a solution, the constraints cancel all but this share of the objective's slope.
_UNCANCELLED = 1e-3


def judge(
    problem: Problem, ruler: Ruler, sweep: Sweep, barrier: Mask, multipliers: Array
) -> Steps[Stop]:
    """Short steps alone prove little: they also jam against a steep barrier or penalty.

    So the point must be stationary too, as far as the sweep's slopes can tell.
    """
    point, slopes = sweep.point, sweep.slopes
    stop = yield from stop_at_rest(point, sweep.failed)
    if stop.status != Status.CONVERGED or not point.c.size:
        return stop
    size, first = ruler.sizes(point.x), slopes.first
    if np.isnan(first).any():
        steps = DIFFERENCE_STEP * ruler.units(point.x)
        more, _ = yield from forward_differences(problem, point, steps, barrier)
        first = np.where(np.isnan(first), more, first)
    first = first * size
    if not np.isfinite(first).all():
        return Stop(Status.STALLED, "The constraints leave no room around x to test it.")
    split = problem.n_ineq
    at = Linearization(
        np.zeros(size.size),
        first[0],
        ineq=point.c[:split],
        ineq_jacobian=first[1 : 1 + split],
        eq=point.c[split:],
        eq_jacobian=first[1 + split :],
        lower=(problem.lower - point.x) / size,
        upper=(problem.upper - point.x) / size,
    )
    doubt = np.nan_to_num(slopes.doubt) @ size
    allowed = (_UNCANCELLED + 10 * problem.tol) * np.abs(first[0]).sum()
    allowed += problem.tol * abs(problem.start.f - point.f)
    allowed += 10 * (doubt[0] + np.abs(multipliers) @ doubt[1:])
    try:
        if linearized_criticality(at) <= allowed:
            return stop
    except ArithmeticError:
        return Stop(Status.STALLED, "The slopes at x are too badly scaled to test it.")
    return Stop(Status.STALLED, "The steps are below tol, but x is not stationary.")
