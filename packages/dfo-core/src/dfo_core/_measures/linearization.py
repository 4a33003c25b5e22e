"""First-order information at one point: the input of the stationarity measures."""

import numpy as np
from numpy.typing import ArrayLike

from dfo_core._checks.arrays import as_floats, as_limits, as_vector
from dfo_core._numerics.arrays import Array


class Linearization:
    """Values and gradients at `x` for: minimise `f` with `ineq <= 0`, `eq == 0` and bounds.

    Parameters
    ----------
    x
        The point.
    gradient
        The objective's gradient.
    ineq, eq
        The constraints' values.
    ineq_jacobian, eq_jacobian
        Their gradients, a row each.
    lower, upper
        The bounds on `x`.
    """

    __module__ = "dfo_core"

    def __init__(
        self,
        x: ArrayLike,
        gradient: ArrayLike,
        *,
        ineq: ArrayLike = (),
        ineq_jacobian: ArrayLike = (),
        eq: ArrayLike = (),
        eq_jacobian: ArrayLike = (),
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        self.x = finite_vector(x, "x")
        size = self.x.size
        self.gradient = finite_matrix(gradient, "gradient", 1, size)[0]
        self.ineq, self.eq = finite_vector(ineq, "ineq"), finite_vector(eq, "eq")
        self.ineq_jacobian = finite_matrix(ineq_jacobian, "ineq_jacobian", self.ineq.size, size)
        self.eq_jacobian = finite_matrix(eq_jacobian, "eq_jacobian", self.eq.size, size)
        self.lower, self.upper = as_limits(lower, upper, "the bounds", size)


def finite_vector(value: ArrayLike, name: str) -> Array:
    return _finite(as_vector(value, name), name)


def finite_matrix(value: ArrayLike, name: str, rows: int, columns: int) -> Array:
    matrix = as_floats(value, name)
    is_flat = matrix.ndim < 2 and min(rows, columns) <= 1 and matrix.size == rows * columns
    if matrix.shape != (rows, columns) and not is_flat:
        raise ValueError(f"{name} must have shape {(rows, columns)}, not {matrix.shape}")
    return _finite(matrix.reshape(rows, columns), name)


def _finite(array: Array, name: str) -> Array:
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return array
