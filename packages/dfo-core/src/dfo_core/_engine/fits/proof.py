"""The test for success of a fit, by the lines that have measured its covariance."""

import numpy as np
from numpy.linalg import norm

from dfo_core._engine.fits.covariance import Survey
from dfo_core._engine.fits.descent import FitDescent
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Steps

# The objective must curve up by at least this share of what Gauss and Newton expect.
_LEAST_CURVATURE = 0.2
# Noise may hide a gain of this share of the residuals' variance: half a standard error.
_HIDDEN = 0.25
# A bound holds clearly if the cosine between its column and the residuals is this large.
_PRESSED = 1e-3
# One point can underrate the mixed terms, so no faster convergence is believed.
_LEAST_RATE = 0.003
# The point that mixes all directions lies at this share of the lines.
_MIXED_AT = 0.3


def is_exact(descent: FitDescent) -> bool:
    """Whether the residuals are zero but for a slight error. No sum of squares is lower."""
    slopes = descent.slopes
    return slopes.centre.f <= (3 * slopes.noise) ** 2 and slopes.noise < 1e-3 * slopes.signal


def contraction(problem: Problem, descent: FitDescent, survey: Survey) -> Steps[float | None]:
    """The share of the distance that a Gauss-Newton step leaves, at a regular minimum.

    That is the share of the objective's curvature which the Jacobian does not explain. It is `None`
    for what the general test must judge: an active constraint, a bound that barely holds, a
    combination without effect, and curvature that may make a saddle.
    """
    slopes, spread, plan, lines = descent.slopes, survey.spread, descent.plan, survey.lines
    count, residuals = slopes.count, spread.residuals
    jacobian = slopes.matrix[:count]
    if plan is None or spread.is_constrained or spread.blind.size or spread.hidden.any():
        return None
    least = 2 * _PRESSED * norm(jacobian, axis=0) * norm(residuals)
    is_slight = descent.noise <= _HIDDEN * descent.deviation**2
    if not is_slight or (np.abs(plan.pressures) <= least)[spread.held].any():
        return None
    changes = np.array([norm(jacobian @ line.step) for line in lines])
    bends = np.array([2 * residuals @ line.bend[:count] for line in lines])
    curvatures = 1 + (bends - descent.noise) / changes**2
    if not (flattest := curvatures.min(initial=1.0)) > _LEAST_CURVATURE:
        return None
    rate = float(np.abs(curvatures - 1).max(initial=0.0))
    if len(lines) < 2:
        return rate
    # Equal changes along all lines, with the noise still small beside them.
    change = min(max(_MIXED_AT * changes.min(), (30 * descent.noise) ** 0.5), changes.min())
    for _ in range(3):
        signs = problem.rng.choice([-1, 1], len(lines))
        shares = signs * problem.rng.uniform(0.5, 1, len(lines)) * change / changes
        point = yield from slopes.sampler.at(shares @ np.array([line.step for line in lines]))
        move = (point.x - slopes.centre.x) / slopes.units
        is_whole = (
            norm(move) > 0
            and not ((point.x == problem.lower) | (point.x == problem.upper))[~spread.held].any()
        )
        if point.residuals is not None and is_whole:
            mixed = 2 * residuals @ slopes.sampler.remainder(point)[:count] - shares**2 @ bends
            share = (abs(mixed) + descent.noise) / change**2
            return max(rate + share, _LEAST_RATE) if share < flattest / 2 else None
    return None
