"""Quadratics fitted to noisy values by weighted least squares."""

from dataclasses import dataclass

import numpy as np

from dfo_core._numerics.arrays import Array
from dfo_core._numerics.quadratic_fit import Quadratics

# Beyond so many variables, the model has no mixed terms.
_MOST_MIXED = 12


class QuadraticTerms:
    """The `count` terms of a quadratic regression: 1, each variable, and products of two."""

    def __init__(self, size: int, is_full: bool = False) -> None:
        pairs = np.triu_indices(size) if is_full or size <= _MOST_MIXED else np.diag_indices(size)
        self._size, (self._rows, self._columns) = size, pairs
        self.count = 1 + size + self._rows.size
        self.is_mixed = self._rows != self._columns
        """Which of the products are of two different variables."""

    def at(self, points: Array) -> Array:
        """The design matrix, with a row of terms for each point."""
        products = points[:, self._rows] * points[:, self._columns]
        return np.column_stack([np.ones(len(points)), points, products])

    def models(self, coefficients: Array) -> Quadratics:
        """The quadratic for each column of `coefficients`."""
        size = self._size
        halves = np.zeros((coefficients.shape[1], size, size))
        halves[:, self._rows, self._columns] = coefficients[1 + size :].T
        hessians = halves + halves.swapaxes(1, 2)
        return Quadratics(coefficients[0], coefficients[1 : 1 + size].T, hessians)


def coefficient_count(size: int) -> int:
    return (size + 1) * (size + 2) // 2 if size <= _MOST_MIXED else 2 * size + 1


@dataclass(frozen=True, eq=False)
class Regression:
    """A fitted quadratic. `scatter` is the deviation from it of the values whose weight is 1."""

    value: float
    gradient: Array
    hessian: Array
    scatter: float

    @classmethod
    def fit(cls, points: Array, values: Array, weights: Array) -> "Regression":
        basis = QuadraticTerms(points.shape[1])
        design, roots = basis.at(points), np.sqrt(weights)
        terms = np.linalg.lstsq(design * roots[:, None], values * roots, rcond=1e-6)[0]
        model = basis.models(np.asarray(terms[:, None], float))
        freedom = max(weights.sum() - terms.size, 1.0)
        scatter = np.sqrt(weights @ (design @ terms - values) ** 2 / freedom)
        return cls(float(terms[0]), model.gradients[0], model.hessians[0], float(scatter))

    def change(self, step: Array) -> float:
        return float((self.gradient + self.hessian @ step / 2) @ step)
