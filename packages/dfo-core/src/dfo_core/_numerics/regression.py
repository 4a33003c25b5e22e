"""A quadratic fitted to noisy values by weighted least squares, with its errors."""

from dataclasses import dataclass

import numpy as np

from dfo_core._numerics.arrays import Array

# Beyond so many variables, the model has no mixed terms.
_MOST_MIXED = 12


def coefficient_count(size: int) -> int:
    return (size + 1) * (size + 2) // 2 if size <= _MOST_MIXED else 2 * size + 1


@dataclass(frozen=True, eq=False)
class Regression:
    """`scatter` is the deviation of the values from it, where their weight is 1."""

    value: float
    gradient: Array
    hessian: Array
    scatter: float

    @classmethod
    def fit(cls, points: Array, values: Array, weights: Array) -> "Regression":
        size = points.shape[1]
        rows, columns = np.triu_indices(size) if size <= _MOST_MIXED else np.diag_indices(size)
        design = np.column_stack(
            [np.ones(len(points)), points, points[:, rows] * points[:, columns]]
        )
        roots = np.sqrt(weights)
        terms = np.linalg.lstsq(design * roots[:, None], values * roots, rcond=1e-6)[0]
        hessian = np.zeros((size, size))
        hessian[rows, columns] = terms[1 + size :]
        freedom = max(weights.sum() - terms.size, 1.0)
        scatter = np.sqrt(weights @ (design @ terms - values) ** 2 / freedom)
        return cls(float(terms[0]), terms[1 : 1 + size], hessian + hessian.T, float(scatter))

    def change(self, step: Array) -> float:
        return float((self.gradient + self.hessian @ step / 2) @ step)
