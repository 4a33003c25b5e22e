"""Finite differences that stay within the bounds and work around failed points."""

import math

import numpy as np

from dfo_core._engine.problem import FeasibleSet
from dfo_core._engine.protocol import Point, Steps, evaluate_all
from dfo_core._numerics.arrays import Array, Mask

# Multiples of the step, tried in turn for a variable whose point gave no objective.
_ATTEMPTS = (1.0, -1.0, 0.3, -0.3, 0.01, -0.01)
# Points in one request, so that a batch's memory grows only linearly with the variables.
_BATCH = 256


def forward_differences(
    problem: FeasibleSet, point: Point, steps: Array, barrier: Mask | None = None
) -> Steps[tuple[Array, Array]]:
    """Estimate the gradients of the objective and the constraints from one point per variable.

    The sign of a step is the side to try first. Returns the gradients as rows, the objective's
    first and NaN where no point could be evaluated; and the steps that were taken.
    """
    x, base = point.x, point.values
    slopes, taken = np.full((base.size, x.size), np.nan), np.full(x.size, np.nan)
    missing = np.arange(x.size)
    for multiple in _ATTEMPTS:
        targets = _fit(problem, x, multiple * steps)
        for first in range(0, missing.size, _BATCH):
            chosen = missing[first : first + _BATCH]
            xs, ends = np.empty((chosen.size, x.size)), targets[chosen]
            xs[:] = x
            xs[np.arange(chosen.size), chosen] = ends
            probes = yield from evaluate_all(xs, barrier)
            values = np.array([[probe.f, *probe.c.tolist()] for probe in probes])
            found = (values - base).T / (ends - x[chosen])
            if chosen.size == x.size and math.isfinite(found.sum()):
                return found, ends - x
            taken[chosen] = ends - x[chosen]
            slopes[:, chosen] = np.where(np.isfinite(found), found, slopes[:, chosen])
        missing = np.flatnonzero(np.isnan(slopes[0]))
        if not missing.size:
            break
    return slopes, taken


def central_differences(
    problem: FeasibleSet, point: Point, steps: Array, barrier: Mask | None = None
) -> Steps[tuple[Array, Array]]:
    """Like `forward_differences`, to second order, from two points per variable.

    Next to a bound both points lie on one side. Returns the gradients, and the second derivatives
    along each variable, which are NaN where only one point could be evaluated.
    """
    first, near = yield from forward_differences(problem, point, steps, barrier)
    opposite = point.x - near
    fits = (opposite >= problem.lower) & (opposite <= problem.upper)
    second, far = yield from forward_differences(
        problem, point, np.where(fits, -near, near / 2), barrier
    )
    parabola = (first * far - second * near) / (far - near)
    return np.where(np.isfinite(parabola), parabola, first), 2 * (second - first) / (far - near)


def _fit(problem: FeasibleSet, x: Array, steps: Array) -> Array:
    """Where each variable steps to: as asked if there is room, otherwise to the roomier side."""
    targets = x + steps
    outside = (targets < problem.lower) | (targets > problem.upper)
    if outside.any():
        roomier = problem.roomier_sides(x)
        targets = np.where(outside, x + roomier * np.abs(steps), targets)
        targets = np.minimum(np.maximum(targets, problem.lower), problem.upper)
    return targets
