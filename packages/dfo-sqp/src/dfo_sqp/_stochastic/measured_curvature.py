"""The Lagrangian's Hessian from differences of gradients on one small batch.

BFGS needs about as many steps as there are variables, each with a large batch. When the gradient
is given, measuring every direction at once is far cheaper.
"""

import math

import numpy as np

from dfo_core.engine import Array, LinearModel, Steps, convexify, evaluate_all, given_derivatives
from dfo_sqp._step.state import SqpState
from dfo_sqp._stochastic.estimator import Estimator

SAMPLES = 128
_STEP = 1e-5
# Points in one request, which bounds the memory for their samples' gradients.
_TOGETHER = 32
# No curvature is taken as less than this share of the typical one, since the batch is small.
_FLATTEST = 1e-2


def measure_curvature(
    state: SqpState, estimator: Estimator, model: LinearModel, multipliers: Array
) -> Steps[Array | None]:
    """Positive definite. Variables that rest on a bound get only a diagonal entry."""
    problem, x = state.problem, model.point.x
    room = np.where(model.lagrangian(multipliers) > 0, x - problem.lower, problem.upper - x)
    free = np.flatnonzero(room > 0)
    steps = _STEP * state.scales.units(x) * problem.roomier_sides(x)
    points = yield from evaluate_all([x, *(x + steps[free, None] * np.eye(x.size)[free])])
    if any(point.f == math.inf for point in points):
        return None
    group, gradients = next(estimator.source.draw(SAMPLES)), []
    found = []
    for first in range(0, len(points), _TOGETHER):
        xs = [point.x for point in points[first : first + _TOGETHER]]
        found += [
            None if rows is None else rows.mean(axis=0)
            for rows in (yield from estimator.source.evaluate(xs, group, gradient=True))
        ]
    for point, mean in zip(points, found, strict=True):
        if mean is None:
            return None
        gradients.append(mean)
        if multipliers.any():
            normals = np.nan_to_num((yield from given_derivatives(point))[1:])
            gradients[-1] += np.nan_to_num(multipliers @ normals)
    changes = np.array(gradients[1:]).reshape(-1, x.size) - gradients[0]
    block = changes[:, free] / steps[free, None]
    if not (np.isfinite(block).all() and block.diagonal().any()):
        return None
    # With a unit diagonal, the floor on the eigenvalues does not depend on the variables' units.
    diagonal = np.abs(block.diagonal())
    typical = float(np.median(diagonal[diagonal > 0]))
    roots = np.sqrt(np.maximum(diagonal, _FLATTEST * typical))
    units, hessian = np.outer(roots, roots), np.diag(np.full(x.size, diagonal.max()))
    hessian[np.ix_(free, free)] = units * convexify((block + block.T) / 2 / units, _FLATTEST**2)[0]
    return hessian
