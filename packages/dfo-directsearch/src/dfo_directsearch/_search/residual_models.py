"""A quadratic model of each residual, and the model of their sum of squares that follows."""

import numpy as np

from dfo_core.engine import Array, Quadratics, SlopeErrors


class ResidualModels:
    """The residuals' models, as weights on the `changes` from the centre's, a row per point.

    So thousands of residuals cost no Hessian each. With `n + 1` points the models are linear.
    """

    def __init__(self, residuals: Array, changes: Array, fit: SlopeErrors, is_large: bool) -> None:
        self._is_large = is_large
        self._residuals, self._changes = residuals, changes
        self._gradients, self._loads, self._ways = fit.responses()
        self.slopes: Array = changes.T @ self._gradients

    def at(self, step: Array) -> Array:
        weights = self._gradients @ step + self._loads @ (self._ways @ step) ** 2
        return self._residuals + weights @ self._changes

    def expanded(self, models: Quadratics, step: Array) -> Quadratics:
        """`models`, with the objective's Taylor expansion at `step` for its first.

        Its Hessian is that of Gauss and Newton. If the residuals stay large, it also has them
        times their own curvature.
        """
        residuals, slopes = self._residuals, self.slopes
        if step.any():
            rates = self._gradients + 2 * (self._loads * (self._ways @ step)) @ self._ways
            residuals, slopes = self.at(step), self._changes.T @ rates
        hessian = 2 * slopes.T @ slopes
        if self._is_large:
            hessian += 4 * (self._ways.T * (self._changes @ residuals @ self._loads)) @ self._ways
        gradient = 2 * residuals @ slopes - hessian @ step
        value = residuals @ residuals - (gradient + hessian @ step / 2) @ step
        parts = (models.values, value), (models.gradients, gradient), (models.hessians, hessian)
        return Quadratics(*(np.concatenate([[first], rest[1:]]) for rest, first in parts))
