"""A quadratic through noisy values, which trusts distant ones as far as they agree with it."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from dfo_core._numerics.arrays import Array

# Beyond so many variables, the mixed terms would outnumber any affordable rows.
_MOST_MIXED = 12
# The first length and its limits, as powers of two times the extent of the steps.
_FIRST, _SHORTEST, _LONGEST = 0, -5, 12


class NoisyQuadratic:
    """Bayesian regression for one output, to be fitted again and again as values come in.

    The function is taken to turn over some length. That sets the prior of its curvature, and the
    error that the cubic terms give to each value. Each fit moves to a likelier length.
    """

    def __init__(self, size: int) -> None:
        self._first, self._second = (
            np.triu_indices(size) if size <= _MOST_MIXED else np.diag_indices(size)
        )
        self._level: int | None = None
        self.value, self.gradient, self.hessian = 0.0, np.zeros(size), np.zeros((size, size))
        self._covariance = np.zeros((1 + size + self._first.size,) * 2)
        self._unit = 1.0

    def fit(self, steps: Array, values: Array, covariances: Array) -> None:
        """Fit groups of values at these `steps` from the centre, each with its errors' covariance.

        The shapes are `(groups, k, n)`, `(groups, k)` and `(groups, k, k)`.
        """
        distances = np.linalg.norm(steps, axis=2)
        self._unit = unit = float(distances.max()) or 1.0
        middle, size = float(values[-1].mean()), steps.shape[2]
        noise = float(np.sqrt(np.median(covariances.diagonal(0, 1, 2))))
        scale = max(float(np.ptp(np.quantile(values, [0.02, 0.98]))), noise, 1e-150)
        rows = np.concatenate([self._terms(steps / unit), (values[..., None] - middle) / scale], 2)
        covariances, cubes = covariances / scale**2, (distances / unit) ** 3 / 3
        degrees = np.repeat([0, 1, 2], [1, size, self._first.size])
        found: dict[int, tuple[float, Array, Array]] = {}
        level, is_first = (_FIRST, True) if self._level is None else (self._level, False)
        while True:
            for one in {max(level - 1, _SHORTEST), level, min(level + 1, _LONGEST)} - found.keys():
                priors = np.array([100.0, 10.0 * 2.0 ** max(-one, 0), 2.0 * 2.0**-one])[degrees]
                found[one] = _posterior(rows, covariances, (cubes * 4.0**-one) ** 2, priors)
            before, level = level, min(found, key=lambda one: found[one][0])
            if level == before or not is_first:
                break
        self._level, (_, coefficients, covariance) = level, found[level]
        coefficients, self._covariance = scale * coefficients, scale**2 * covariance
        self.value, self.gradient = middle + coefficients[0], coefficients[1 : 1 + size] / unit
        self.hessian = np.zeros((size, size))
        self.hessian[self._first, self._second] = coefficients[1 + size :] / unit**2
        self.hessian += np.triu(self.hessian, 1).T

    def at(self, steps: Array) -> Array:
        """The values at rows of steps."""
        bends = np.einsum("pi,pi->p", steps @ self.hessian, steps) / 2
        return np.asarray(self.value + steps @ self.gradient + bends)

    def errors(self, steps: Array, weights: Array) -> Array:
        """The standard error of each row of `weights` times the values at the `steps`."""
        terms = weights @ self._terms(steps / self._unit)
        variances: Array = np.einsum("pi,pi->p", terms @ self._covariance, terms)
        return np.asarray(np.sqrt(variances.clip(0.0)))

    def _terms(self, steps: Array) -> Array:
        halves = np.where(self._first == self._second, 0.5, 1.0)
        products = steps[..., self._first] * steps[..., self._second] * halves
        return np.concatenate([np.ones((*steps.shape[:-1], 1)), steps, products], axis=-1)


def _posterior(
    rows: Array, covariances: Array, misfits: Array, priors: Array
) -> tuple[float, Array, Array]:
    """Minus twice the log of the evidence, and the coefficients with their covariance."""
    total = covariances + (misfits + 1e-12)[..., None] * np.eye(rows.shape[1])
    if rows.shape[1] == 1:
        roots = np.sqrt(total)
        rows = rows / roots
    else:
        roots = np.linalg.cholesky(total + 1e-10 * total * np.eye(rows.shape[1]))
        rows = np.linalg.solve(roots, rows)
    rows = rows.reshape(-1, rows.shape[2])
    terms, values = rows[:, :-1] * priors, rows[:, -1]
    normal = terms.T @ terms
    normal.flat[:: priors.size + 1] += 1 + 1e-13 * normal.diagonal()
    factor = cho_factor(normal, check_finite=False)
    solved = cho_solve(factor, np.column_stack([values @ terms, np.eye(priors.size)]), False, False)
    coefficients, misses = solved[:, 0], values - terms @ solved[:, 0]
    volume = np.log(roots.diagonal(0, 1, 2)).sum() + np.log(factor[0].diagonal()).sum()
    score = misses @ misses + coefficients @ coefficients + 2 * volume
    return float(score), priors * coefficients, solved[:, 1:] * np.outer(priors, priors)
