"""A proven bound η on the error in the KKT conditions at a point (Definition 1)."""

import math
from dataclasses import dataclass

import numpy as np

from dfo_core import Linearization, estimate_multipliers
from dfo_core.engine import Array, Problem
from dfo_qcqp._safety.proven_bounds import ProvenBound, lengths_of


@dataclass(frozen=True, eq=False)
class Certificate:
    """The point of `bound` and the `multipliers` meet the KKT conditions to within `eta`."""

    bound: ProvenBound
    multipliers: Array
    eta: float

    @property
    def weights(self) -> Array:
        """The weights of the objective and the constraints in the Lagrangian."""
        return np.append(1.0, self.multipliers)


def certify(problem: Problem, bound: ProvenBound, multipliers: Array) -> Certificate:
    """A bound on a variable takes up the gradient's entry only if the point is exactly on it."""
    x, weights = bound.point.x, np.append(1.0, multipliers)
    residual = weights @ bound.gradients.matrix
    residual[np.where(residual > 0, x <= problem.lower, x >= problem.upper)] = 0.0
    stationarity = math.sqrt(residual @ residual) + float(weights @ bound.error())
    gaps = multipliers * (np.abs(bound.values) + bound.value_error)[1:]
    eta = max(stationarity, float(gaps.max(initial=0.0)))
    return Certificate(bound, multipliers, eta if eta < math.inf else math.inf)


def improve_multipliers(problem: Problem, given: Certificate) -> Certificate:
    """Try the multipliers that minimise the squares of the terms of η."""
    bound = given.bound
    gradient, rows = bound.gradients.matrix[0], bound.gradients.matrix[1:]
    price = (np.abs(bound.values) + bound.value_error + bound.error())[1:]
    # A multiplier that is large enough to matter would break complementarity in the other rows.
    sizes = lengths_of(rows)
    near = np.flatnonzero((sizes > 0) & ((price < sizes) | (given.multipliers > 0)))
    near = near[np.argsort(price[near] / sizes[near])[: 3 * gradient.size]]
    if not near.size or not math.isfinite(given.eta):
        return given
    x, multipliers = bound.point.x, np.zeros(len(rows))
    # Only a bound that the point is on may take up a part of the gradient.
    lower, upper = np.where(x <= problem.lower, x, -np.inf), np.where(x >= problem.upper, x, np.inf)
    try:
        at = Linearization(
            x, gradient, ineq=price[near], ineq_jacobian=rows[near], lower=lower, upper=upper
        )
        multipliers[near] = estimate_multipliers(at)[0]
    except (RuntimeError, ValueError):
        return given
    return min(given, certify(problem, bound, multipliers), key=lambda pair: pair.eta)


def outward_normals(problem: Problem, x: Array) -> Array:
    """The outward normals of the bounds that `x` is on, a column each."""
    sides = (x >= problem.upper) * 1.0 - (x <= problem.lower)
    return np.diag(sides)[:, sides != 0]
