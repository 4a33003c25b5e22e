"""How far a point is from feasibility, and from the KKT conditions."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from dfo_core._measures.criticality import box_decrease
from dfo_core._measures.linearization import Linearization, finite_matrix
from dfo_core._numerics.arrays import Array


def constraint_violation(at: Linearization) -> float:
    """The largest violation of an inequality, an equality or a bound."""
    parts = [at.ineq, np.abs(at.eq), at.lower - at.x, at.x - at.upper]
    return float(np.concatenate(parts).max(initial=0.0))


def bound_criticality(at: Linearization) -> float:
    """χ of Brilli's thesis: the most that `-gradient @ d` reaches within the bounds and `|d| <= 1`.

    It is the gradient's length where no bound is near, and zero exactly at the stationary points
    of a problem that has only bounds. Other constraints are ignored.
    """
    return box_decrease(at.gradient, *room_in_bounds(at))


def estimate_multipliers(at: Linearization) -> tuple[Array, Array]:
    """The multipliers of the inequalities (`>= 0`) and the equalities that fit the point best.

    They minimise the sum of the squared Lagrangian gradient and the squared products of
    multiplier and slack, so no threshold has to decide which constraints are active.
    """
    identity = np.eye(at.x.size)
    has_lower, has_upper = np.isfinite(at.lower), np.isfinite(at.upper)
    normals = np.vstack([at.ineq_jacobian, -identity[has_lower], identity[has_upper]])
    slacks = np.concatenate([at.ineq, (at.lower - at.x)[has_lower], (at.x - at.upper)[has_upper]])
    if not at.ineq.size + at.eq.size:
        return np.empty(0), np.empty(0)
    # An equality's multiplier is the difference of two that are not negative.
    gradients = np.vstack([normals, at.eq_jacobian, -at.eq_jacobian]).T
    matrix = np.vstack([gradients, np.eye(slacks.size, gradients.shape[1]) * slacks[:, None]])
    units = np.abs(matrix).max(axis=0)
    units[units == 0] = 1.0
    target = np.concatenate([-at.gradient, np.zeros(slacks.size)])
    unit = np.abs(target).max() or 1.0
    solution = nnls(matrix / units, target / unit, maxiter=30 * units.size)[0] * unit / units
    plus, minus = np.split(solution[slacks.size :], 2)
    return solution[: at.ineq.size], plus - minus


def kkt_residual(
    at: Linearization, multipliers: tuple[ArrayLike, ArrayLike] | None = None
) -> float:
    """The η for which the point and its multipliers are an η-KKT pair (Guo et al., Definition 1).

    It is the largest of the length of the Lagrangian's gradient, each `|multiplier * slack|`,
    and `constraint_violation`. The bounds get their multipliers by least squares.

    Parameters
    ----------
    at
        The point.
    multipliers
        Those of the inequalities (`>= 0`) and of the equalities. By default, from
        `estimate_multipliers`.
    """
    given = estimate_multipliers(at) if multipliers is None else multipliers
    ineq = finite_matrix(given[0], "the inequalities' multipliers", 1, at.ineq.size)[0]
    eq = finite_matrix(given[1], "the equalities' multipliers", 1, at.eq.size)[0]
    if (ineq < 0).any():
        raise ValueError("the inequalities' multipliers must not be negative")
    gradient = at.gradient + ineq @ at.ineq_jacobian + eq @ at.eq_jacobian
    below, above = room_in_bounds(at)
    angle = np.arctan(np.where(gradient > 0, -below, above))
    # A bound at distance s = tan(angle) gets the multiplier |g| / (1 + s²).
    remaining, products = gradient * np.sin(angle) ** 2, gradient * np.sin(angle) * np.cos(angle)
    slackness = np.abs(np.concatenate([ineq * at.ineq, products])).max(initial=0.0)
    return max(
        float(np.hypot.reduce(np.abs(remaining))), float(slackness), constraint_violation(at)
    )


def room_in_bounds(at: Linearization) -> tuple[Array, Array]:
    """How far a step may go down and up; a point outside may stay where it is."""
    return np.minimum(at.lower - at.x, 0.0), np.maximum(at.upper - at.x, 0.0)
