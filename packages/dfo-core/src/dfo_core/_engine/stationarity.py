"""Judging the point at which a run has come to rest."""

from collections.abc import Sequence

import numpy as np

from dfo_core._engine.differences import forward_differences
from dfo_core._engine.oblique_differences import fill_in_slopes
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Report, Steps, Stop, evaluate
from dfo_core._engine.sqp.linear_model import LinearModel
from dfo_core._engine.status import Status
from dfo_core._engine.variable_scales import VariableScales
from dfo_core._measures.kkt import estimate_multipliers
from dfo_core._measures.linearization import Linearization
from dfo_core._numerics.arrays import Array, Mask

# Steps that only shrink end farther from a solution than SQP steps do.
_LENIENCY = 10.0
# Long enough to straddle a kink that the run has converged to.
_DIFFERENCE = 1e-6
# Slopes that differ by more than this share between the two sides mark a kink.
_KINK = 1e-2
# Other multiples of a failed step. Scattered failures seldom hit them all; a region does.
_RETRIES = (1.2, 1.5, 1.9, 2.4, 3.0)


def stop_at_rest(point: Point, failed: Sequence[Array]) -> Steps[Stop]:
    """Conclude a run whose stopping test is met at `point`.

    `failed` are the points of that test which failed. If one of them lies in a region of
    failures, the test shows nothing in its direction, and the run has stalled.
    """
    for x in failed:
        for multiple in _RETRIES:
            if not (yield from evaluate(point.x + multiple * (x - point.x))).failed:
                break
        else:
            return Stop(
                Status.STALLED,
                "Evaluations fail right next to x: describe that edge by a bound or a constraint.",
            )
    return Stop(Status.CONVERGED)


def stop_if_stationary(
    problem: Problem,
    ruler: VariableScales,
    point: Point,
    barrier: Mask | None = None,
    *,
    smooth: bool = False,
) -> Steps[Stop]:
    """Conclude a constrained run whose steps have shrunk to `tol` at `point`.

    Short steps alone prove little, since they also jam against a steep barrier or penalty. So
    this takes differences to both sides, and asks for stationarity as far as they agree.
    With `smooth`, they must agree well, and the multipliers that they give are reported.
    """
    split = problem.n_ineq
    if point.violation > problem.feasibility_tol:
        return Stop(Status.INFEASIBLE)
    size, steps = ruler.sizes(point.x), _DIFFERENCE * ruler.units(point.x)
    ahead, taken = yield from forward_differences(problem, point, steps, barrier)
    behind, _ = yield from forward_differences(problem, point, -taken, barrier)
    slopes = np.where(np.isnan(behind), ahead, (ahead + behind) / 2)
    slopes = size * (yield from fill_in_slopes(problem, point, slopes, steps, barrier))
    if not np.isfinite(slopes).all():
        return Stop(Status.STALLED, "The constraints leave no room around x to test it.")
    at = Linearization(
        np.zeros(size.size),
        slopes[0],
        ineq=point.c[:split],
        ineq_jacobian=slopes[1 : 1 + split],
        eq=point.c[split:],
        eq_jacobian=slopes[1 + split :],
        lower=(problem.lower - point.x) / size,
        upper=(problem.upper - point.x) / size,
    )
    slope = np.abs(slopes[0]).sum()
    doubt = np.nan_to_num(np.abs(ahead - behind)) @ size
    # A kink in a constraint casts doubt on the same share of the slope, if it is within reach.
    lengths = np.abs(slopes[1:]).sum(axis=1) + doubt[1:]
    kinks = (doubt[1:] / lengths)[np.abs(point.c) < 1e-3 * lengths]
    value = max(abs(point.f), min(1.0, abs(problem.start.f - point.f)))
    if smooth and (kinks.sum() > _KINK or doubt[0] > _KINK * (slope + value)):
        return Stop(Status.STALLED, "The functions have a kink at x.")
    multipliers = np.concatenate(estimate_multipliers(at))
    model = LinearModel(problem, ruler, point, slopes / size, np.zeros(point.c.size))
    errors = 5 * (doubt[0] + kinks.sum() * slope) / ruler.units(point.x)
    if not model.is_stationary(multipliers, _LENIENCY, errors):
        return Stop(Status.STALLED, "The steps are below tol, but x is not stationary.")
    if smooth:
        yield Report(point, multipliers, model.lagrangian(multipliers))
    return Stop(Status.CONVERGED)
