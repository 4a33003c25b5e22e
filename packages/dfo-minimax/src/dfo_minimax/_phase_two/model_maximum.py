"""The maximum of a cheap model over the uncertainty set, by spectral projected gradients.

This is the subproblem of both the local ascent and the RBF search, and costs no evaluations.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import minimize

from dfo_core.engine import Array
from dfo_minimax._uncertainty.domain import Domain

# A model's value and gradient, as a function of the step from its centre in the set's units.
Model: TypeAlias = Callable[[Array], tuple[float, Array]]

_MOST_ROUNDS = 60
# A round that adds less than this share to the gain is the last.
_DONE = 1e-4
# Before it is projected, a step is at most this many times the radius.
_LONGEST = 1e4
# After it is projected, it may be this many times the radius.
_SLACK = 1.2
# Polishing starts this share of the radius up the slope, off the kink that the boundary makes.
_BEYOND, _POLISHING_STEPS = 0.1, 8


def maximise_model(model: Model, centre: Array, radius: float, domain: Domain) -> Array:
    """A member within `radius` of `centre` in each entry, at which the model is no lower."""
    u = _maximise_model(model, centre, centre, radius, domain, domain.unit)
    if not domain.is_users:
        return u
    # Projected gradients suit only the metric in which the projection finds the nearest member.
    u = _maximise_model(model, centre, u, radius, domain, domain.unit.max() ** 2 / domain.unit)
    return _polish(model, centre, u, radius, domain)


def _polish(model: Model, centre: Array, u: Array, radius: float, domain: Domain) -> Array:
    """Maximise through the projection, whatever its metric, from just beyond `u`."""
    value, gradient = model((u - centre) / domain.unit)
    slope = np.abs(gradient).max()
    if not 0 < slope < np.inf:
        return u

    def member(shift: Array) -> Array:
        return domain.project(u + radius * shift * domain.unit)

    def loss(shift: Array) -> float:
        step = (member(shift) - centre) / domain.unit
        is_near = np.abs(step).max() <= _SLACK * radius
        return float((value - model(step)[0]) / (slope * radius)) if is_near else 1.0

    options: Any = {"maxiter": _POLISHING_STEPS, "ftol": 1e-12, "gtol": 1e-7}
    found = minimize(loss, _BEYOND * gradient / slope, method="L-BFGS-B", options=options)
    return member(found.x) if found.fun < 0 else u


def _maximise_model(
    model: Model, centre: Array, u: Array, radius: float, domain: Domain, metric: Array
) -> Array:
    """`metric` turns the model's gradient into a direction in `u`."""
    unit, start = domain.unit, model(0 * centre)[0]
    value, gradient = model((u - centre) / unit)
    steepest = np.abs(gradient * metric / unit).max()
    if not steepest > 0:
        return u
    size = longest = radius / steepest * (_LONGEST if domain.is_box or radius >= 1 else 1.0)
    for _ in range(_MOST_ROUNDS):
        target = u + size * metric * gradient
        if domain.is_box:
            target = np.minimum(np.maximum(target, centre - radius * unit), centre + radius * unit)
        if not np.isfinite(target).all():
            break
        trial = domain.project(target)
        step, move = (trial - centre) / unit, (trial - u) / unit
        if not move.any():
            break
        new_value, new_gradient = model(step)
        curvature = float(move @ (gradient - new_gradient))
        spectral = float(move * unit / metric @ move) / curvature if curvature > 0 else np.inf
        if new_value > value and np.abs(step).max() <= _SLACK * radius:
            is_done = new_value - value <= _DONE * (new_value - start)
            u, value, gradient = trial, new_value, new_gradient
            size = min(spectral, 4 * size, longest)
            if is_done or (not domain.is_box and np.abs(step).max() > 0.9 * radius and radius < 1):
                break
        elif float(gradient @ move) <= _DONE * (value - start):
            break
        else:
            size = min(spectral, size / 3)
    return u
