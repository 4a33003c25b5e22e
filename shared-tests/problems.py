"""Small problems with solutions known in closed form, and a spy on their functions."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

START = (0.25, -0.5)
CENTRE = np.array([1.0, 2.0])
# The point of the unit disc, or circle, that is nearest to CENTRE.
ON_CIRCLE = CENTRE / np.sqrt(5)


def bowl(x):
    return float(np.sum((np.asarray(x) - CENTRE) ** 2))


def valley(x):
    return float(10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)


def radius_squared(x):
    return float(np.dot(x, x))


def disc(fun=radius_squared, **keywords):
    return NonlinearConstraint(fun, -np.inf, 1, **keywords)


def disc_if_supported(solver, fun=radius_squared):
    return [disc(fun)] if "inequalities" in solver.supports else []


def error_allowed(solver):
    """In x. The published line searches and polls creep along a curved constraint."""
    return 1e-3 if "accurate" in solver.supports else 0.1


def lowest(solver, values):
    """A safe solver returns the point that it certifies, not a difference step beside it.

    A minimax solver also counts the violation that the tolerance allows against a point.
    """
    if {"uncertain", "inequalities"} <= solver.supports:
        return pytest.approx(min(values), abs=1e-6)
    return pytest.approx(min(values), rel=1e-2) if "safe" in solver.supports else min(values)


class Spy:
    """Records the points at which a function is called, and what it returned."""

    def __init__(self, fun):
        self.fun, self.points, self.values = fun, [], []

    def __call__(self, x, *args):
        self.points.append(tuple(x))
        self.values.append(self.fun(x, *args))
        return self.values[-1]
