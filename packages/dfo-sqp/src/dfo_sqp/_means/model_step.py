"""The minimum of the models of the means, within the exact constraints and a trust region."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from dfo_core.engine import (
    Array,
    Point,
    Polyhedron,
    Problem,
    Steps,
    elastic_step,
    evaluate,
    forward_differences,
)
from dfo_sqp._means.surface import Surface

_MOST_STEPS, _DIFFERENCE = 12, 1e-7
# A curvature is at least this share of the objective's slope, both per unit.
_LEAST_BEND = 0.1


class ModelStep(NamedTuple):
    """The `point` that is reached, with the `multipliers` of the exact constraints and the means.

    `hessian` is the Lagrangian's and `normals` are the constraints' gradients, per unit.
    """

    point: Point
    multipliers: Array
    hessian: Array
    normals: Array


def minimize_models(
    problem: Problem, surface: Surface, centre: Point, units: Array, reach: float
) -> Steps[ModelStep]:
    """SQP from the models' `centre`, by up to `reach` units. Exact constraints cost nothing."""
    (goal, *limits), point, exact = surface.models, centre, centre.c.size
    weights, bends = np.zeros(exact + len(limits)), np.zeros((units.size, units.size))
    is_equality = np.append(problem.is_equality, [False] * len(limits))
    firm, slopes = np.append(problem.keep_feasible, [False] * len(limits)), None
    step = np.zeros(units.size)
    for share in np.append(np.ones(_MOST_STEPS // 2), 0.5 ** np.arange(_MOST_STEPS // 2)):
        at, before = (point.x - centre.x) / units, slopes
        slopes = (yield from _exact_slopes(problem, point)) * units
        if before is not None and (length := norm(step)):
            seen = weights[:exact] @ (slopes - before) @ step / length**2
            bends = max(seen, 0.0) * np.eye(units.size)
        normals = np.vstack([slopes, *(one.gradient + one.hessian @ at for one in limits)])
        values = np.append(point.c, [one.at(at[None])[0] for one in limits])
        gradient = goal.gradient + goal.hessian @ at
        hessian = (
            goal.hessian
            + bends
            + sum(w * one.hessian for w, one in zip(weights[exact:], limits, strict=True))
        )
        curvatures, ways = np.linalg.eigh(hessian)
        least = _LEAST_BEND * (norm(goal.gradient) + norm(goal.hessian)) or 1.0
        hessian = (ways * np.maximum(np.abs(curvatures), least)) @ ways.T
        below = np.maximum(
            (problem.lower - point.x) / units, np.maximum(-reach - at, -share * reach)
        )
        above = np.minimum((problem.upper - point.x) / units, np.minimum(reach - at, share * reach))
        aims = -values - 0.1 * np.append(problem.tolerances, 0 * values[exact:]) * firm
        region = Polyhedron(
            np.minimum(below, 0),
            np.maximum(above, 0),
            normals,
            np.where(is_equality, aims, -np.inf),
            aims,
        )
        if (
            found := elastic_step(hessian, gradient, region, np.arange(values.size) < exact)
        ) is None:
            break
        step, weights = found
        # An elastic step's multipliers are prices of violation, and no guide to the curvature.
        most = 3 * norm(gradient) / np.fmax(norm(normals, axis=1), 1e-300)
        weights = np.clip(weights, -most, most)
        for _ in range(30):
            if (trial := (yield from evaluate(problem.move(point.x, step * units)))).f < np.inf:
                point = trial
                break
            step = step * 0.7
        if norm(step) < 1e-6 and point.violation <= problem.feasibility_tol:
            break
    return ModelStep(point, weights, hessian, normals)


def _exact_slopes(problem: Problem, point: Point) -> Steps[Array]:
    if not point.c.size:
        return np.empty((0, point.x.size))
    steps = _DIFFERENCE * np.maximum(np.abs(point.x), 1.0)
    return np.nan_to_num((yield from forward_differences(problem, point, steps))[0][1:])
