"""Descent along a kink, where every poll direction leads uphill."""

import math

import numpy as np
from scipy.optimize import nnls

from dfo_core.engine import Array, Point, Steps, evaluate_all
from dfo_directsearch._setting import Setting

# Differences are this much shorter than the step, so that they see one smooth piece.
_SPACING = 1e-3
# Few pieces meet at most kinks, and each costs a gradient.
_MOST_PIECES = 8


def along_kink(
    setting: Setting, point: Point, length: float, decrease: float
) -> Steps[Point | None]:
    """Step against the shortest mean of gradients, adding the gradient at each failed trial.

    This is the direction finding of gradient sampling. A success is lengthened while it gains.
    """
    merit, polytope, basis = setting.merit, setting.polytope, setting.polytope.basis
    normals = polytope.near_normals(point.x, length) @ basis
    direction: Array = setting.problem.rng.normal(size=(basis.shape[1],))
    gradients: list[Array] = []
    for _ in range(min(direction.size + 2, _MOST_PIECES)):
        move = basis @ direction * (length / np.linalg.norm(direction))
        best, trial = point, (yield from setting.samples.evaluate(polytope.nearest(point.x + move)))
        while merit(best) - merit(trial) > decrease:
            best, move = trial, 4 * move
            trial = yield from setting.samples.evaluate(polytope.nearest(point.x + move))
        if best is not point:
            return best
        if (gradient := (yield from _gradient(setting, trial, _SPACING * length))) is None:
            break
        gradients.append(gradient)
        direction = -_shortest(np.array(gradients), normals)
        if np.abs(direction).max() < 1e-6:
            break
    return None


def _gradient(setting: Setting, point: Point, spacing: float) -> Steps[Array | None]:
    """Of the merit, in the polytope's basis; `None` on a plateau or where values are lacking."""
    polytope, level = setting.polytope, setting.merit(point)
    if level == math.inf:
        return None
    xs = []
    for axis in spacing * polytope.basis.T:
        ends = polytope.nearest(point.x + axis), polytope.nearest(point.x - axis)
        xs.append(max(ends, key=lambda end: abs((end - point.x) @ axis)))
    probes = yield from evaluate_all(xs)
    changes = np.array([setting.merit(probe) - level for probe in probes])
    if not (np.isfinite(changes).all() and changes.any()):
        return None
    steps = np.array([probe.x - point.x for probe in probes]) @ polytope.basis
    gradient: Array = np.linalg.lstsq(steps, changes, rcond=1e-6)[0]
    return gradient if gradient.any() and np.isfinite(gradient).all() else None


def _shortest(gradients: Array, normals: Array) -> Array:
    """The shortest vector in the hull of the normalised gradients plus the cone of the normals."""
    vectors = np.vstack([gradients / np.abs(gradients).max(axis=1, keepdims=True), normals])
    in_hull = np.arange(len(vectors)) < len(gradients)
    target = np.eye(vectors.shape[1] + 1)[-1]
    weights = nnls(np.vstack([vectors.T, in_hull]), target, maxiter=30 * len(vectors))[0]
    shortest: Array = weights @ vectors
    return shortest
