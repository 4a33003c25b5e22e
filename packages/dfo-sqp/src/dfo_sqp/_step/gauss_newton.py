"""The Hessian of a fit: that of Gauss and Newton, plus a secant estimate of all else."""

import numpy as np

from dfo_core.engine import Array, LinearModel, convexify

# The least curvature, as a share of the largest along any variable.
_FLATTEST = 1e-12


class GaussNewton:
    """The rest is the curvature of the constraints, and of the residuals times their values.

    It is learnt as in NL2SOL of Dennis, Gay and Welsch, and vanishes with the residuals.
    """

    def __init__(self, size: int) -> None:
        self._rest = np.zeros((size, size))
        self._is_used = False

    def learn(self, old: LinearModel, new: LinearModel, multipliers: Array) -> None:
        if old.residual_slopes is None or new.residual_slopes is None:
            return
        step, rest = new.point.x - old.point.x, self._rest
        seen = 2 * np.asarray(new.point.residuals) @ (new.residual_slopes - old.residual_slopes)
        seen += multipliers @ (new.slopes[1:] - old.slopes[1:])
        whole = seen + 2 * new.residual_slopes @ step @ new.residual_slopes
        # While the objective falls fast, the residuals that it was learnt from are gone.
        self._is_used = bool(multipliers.any()) or new.point.f > 0.8 * old.point.f
        if not (along := float(step @ whole)) > 0:
            return
        rest = rest * np.fmin(abs(step @ seen) / abs(step @ rest @ step), 1.0)
        miss, whole = seen - rest @ step, whole / along
        rest += np.outer(miss, whole) + np.outer(whole, miss) - miss @ step * np.outer(whole, whole)
        self._rest = rest if np.isfinite(rest).all() else 0 * self._rest

    def matrix(self, slopes: Array) -> Array:
        """Convexified in units that give it a unit diagonal."""
        matrix = 2 * slopes.T @ slopes + self._is_used * self._rest
        diagonal = np.abs(matrix.diagonal())
        units = np.sqrt(np.maximum(diagonal, _FLATTEST * diagonal.max()))
        squares = np.outer(units, units)
        convex: Array = convexify(matrix / squares, _FLATTEST)[0] * squares
        return convex
