"""Stationarity measures that are the optimal value of a small linear or quadratic program."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog, nnls

from dfo_core._checks.parameters import check_number
from dfo_core._measures.kkt import room_in_bounds
from dfo_core._measures.linearization import Linearization, finite_matrix, finite_vector
from dfo_core._numerics.arrays import Array
from dfo_core._numerics.qp import Polyhedron, solve_qp


def feasibility_measure(at: Linearization, radius: float = 1.0) -> float:
    """ψ_v of Oztoprak and Byrd: how far a step can lower the largest linearised violation.

    It is zero at feasible points and at stationary points of the violation. The step keeps the
    bounds and `max(|d|) <= radius`.
    """
    values, _ = _as_inequalities(at)
    return max(float(values.max(initial=0.0)) - _least_violation(at, radius), 0.0)


def optimality_measure(at: Linearization, hessian: ArrayLike = 1.0, radius: float = 1.0) -> float:
    """ψ_o of Oztoprak and Byrd: the decrease of the objective's model along the SQP step.

    The step minimises `gradient @ d + d @ hessian @ d / 2` within the bounds and the linearised
    constraints, each relaxed by the least violation that `feasibility_measure` finds within
    `radius`. At a feasible point the measure is zero just if the point is a KKT point. At an
    infeasible one it can be negative.

    `hessian` is a positive definite matrix, or a number that multiplies the identity.
    """
    size = at.x.size
    given = np.asarray(hessian)
    matrix = finite_matrix(
        given * np.eye(size) if given.ndim == 0 else given, "hessian", size, size
    )
    matrix = (matrix + matrix.T) / 2
    if np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError("hessian must be positive definite")
    values, rows = _as_inequalities(at)
    relaxation = _least_violation(at, radius)
    # The relaxed set may be a single point, which rounding can lose.
    for widening in (0.0, 1e-13, 1e-10, 1e-7):
        high = relaxation - values + widening * (np.abs(values) + np.abs(rows).sum(axis=1))
        region = Polyhedron(*room_in_bounds(at), rows, np.full(values.size, -np.inf), high)
        if (solution := solve_qp(matrix, at.gradient, region)) is not None:
            step = solution[0]
            return float(-(at.gradient @ step + step @ matrix @ step / 2))
    raise ArithmeticError("the quadratic program of optimality_measure is too ill-conditioned")


def linearized_criticality(at: Linearization, radius: float = 1.0) -> float:
    """χ of Qiu and Kungurtsev, corrected: the best linear decrease within the constraints.

    It is the most that `-gradient @ t` reaches with `max(|t|) <= radius`, the bounds kept,
    `eq_jacobian @ t == 0`, and `min(ineq, 0) + ineq_jacobian @ t <= 0`. The paper leaves out
    the slack `min(ineq, 0)`, which makes its measure vanish at points that are not KKT points.
    A feasible point is a KKT point just if this one is zero.
    """
    rows = np.vstack([at.ineq_jacobian, at.eq_jacobian, -at.eq_jacobian])
    limits = np.concatenate([np.maximum(-at.ineq, 0.0), np.zeros(2 * at.eq.size)])
    return max(0.0, -_minimum(at.gradient, rows, limits, _step_box(at, radius)))


def minimax_stationarity(values: ArrayLike, gradients: ArrayLike) -> float:
    """Θ of Menickelly and Wild, for the maximum of finitely many functions.

    It is the minimum over `h` of `max(values + gradients @ h) + |h|² / 2 - max(values)`: never
    positive, and zero just at Clarke stationary points.

    Parameters
    ----------
    values
        The value in each scenario.
    gradients
        The gradient in each scenario, a row each.
    """
    levels = finite_vector(values, "values")
    if not levels.size:
        raise ValueError("values is empty")
    columns = max(np.size(gradients) // levels.size, 1)
    slopes = finite_matrix(gradients, "gradients", levels.size, columns)
    # The step is no longer than the gradient of a highest scenario.
    unit = float(np.hypot.reduce(np.abs(slopes[levels == levels.max()]), axis=1).min())
    if unit == 0:
        return 0.0
    gaps, slopes = (levels.max() - levels) / unit / unit, slopes / unit
    lengths = np.abs(slopes).max(axis=1) + gaps + 1
    # For a level z, the shortest h with slopes @ h <= z + gaps is a least-distance problem, and
    # z + |h|² / 2 is convex in z with slope 1 - (the sum of its multipliers): bisect on that.
    low, high, step = -1.0, 0.0, np.zeros(columns)
    for _ in range(60):
        level = (low + high) / 2
        matrix = -np.vstack([slopes.T, level + gaps])
        dual = (
            nnls(matrix / lengths, np.eye(columns + 1)[-1], maxiter=30 * levels.size)[0] / lengths
        )
        divisor = 1 + dual @ (level + gaps)
        if dual.sum() > divisor:
            low = level
        else:
            high, step = level, -dual @ slopes / divisor
    return min(0.0, float(((slopes @ step - gaps).max() + step @ step / 2) * unit * unit))


def _as_inequalities(at: Linearization) -> tuple[Array, Array]:
    values = np.concatenate([at.ineq, at.eq, -at.eq])
    return values, np.vstack([at.ineq_jacobian, at.eq_jacobian, -at.eq_jacobian])


def _step_box(at: Linearization, radius: float) -> Array:
    radius = check_number("radius", radius)
    return np.clip(np.column_stack(room_in_bounds(at)), -radius, radius)


def _least_violation(at: Linearization, radius: float) -> float:
    box = np.vstack([_step_box(at, radius), [0.0, np.inf]])
    values, rows = _as_inequalities(at)
    violation = float(values.max(initial=0.0))
    if violation == 0:
        return 0.0
    # The LP solver's tolerances are absolute: measure in units of the violation, within reason.
    spans = np.abs(rows).sum(axis=1) * radius
    near = values + spans >= 0
    unit = max(violation, 1e-7 * float(spans[near].max()))
    matrix = np.column_stack([rows[near] * (radius / unit), -np.ones(near.sum())])
    least = _minimum(np.eye(at.x.size + 1)[-1], matrix, -values[near] / unit, box / radius)
    return min(unit * least, violation)


def _minimum(cost: Array, rows: Array, limits: Array, box: Array) -> float:
    unit = np.abs(cost).max() or 1.0
    lengths = np.abs(rows).max(axis=1, initial=0.0)
    lengths[lengths == 0] = 1.0
    pairs = [(float(low), float(high)) for low, high in box]
    result = linprog(cost / unit, rows / lengths[:, None], limits / lengths, bounds=pairs)
    if result.fun is None:
        raise ArithmeticError(f"the linear program of a measure failed: {result.message}")
    return float(result.fun * unit)
