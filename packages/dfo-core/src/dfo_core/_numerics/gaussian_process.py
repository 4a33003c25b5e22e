"""Regression by a Gaussian process, which learns a length for each variable.

scikit-learn has one, but it would be a large dependency for these few lines, and its gradient
takes memory for each pair of points times each variable.
"""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from dfo_core._numerics.arrays import Array

# The first length, over the root of the number of variables, and the first share of the variance
# that is scatter. Then the prior deviations of their logarithms, and their limits.
_LENGTH, _SCATTER = 0.18, 0.05
_LENGTH_DOUBT, _SCATTER_DOUBT = 1.2, 2.5
_LENGTH_LIMITS, _SCATTER_LIMITS = (-4.0, 3.5), (-12.0, 1.0)
# They are tuned at one fit in so many, with about so many trials.
_INTERVAL, _TRIALS = 12, 10
# A value this many deviations above what the others predict is a spike.
_SPIKE = 2.5
# The prior variance of a trend's slopes is that of the process over this.
_RIDGE = 0.05


class GaussianProcess:
    """The kernel is Matérn's of order 3/2. The places should span about 1 in each variable."""

    def __init__(self, size: int) -> None:
        self._prior = np.log(np.append(np.full(size, _LENGTH * math.sqrt(size)), _SCATTER))
        self._doubts = np.append(np.full(size, _LENGTH_DOUBT), _SCATTER_DOUBT)
        self._logs, self._fits = self._prior, 0

    def fit(
        self, places: Array, values: Array, has_spikes: bool = False, has_trend: bool = False
    ) -> None:
        """Fit the `values`. With `has_spikes`, single high ones are trusted less.

        With `has_trend` the mean is linear, so that the predictions carry on beyond the places.
        """
        self._has_trend = has_trend
        self._places, self._values, self._distrust = places, values, np.ones(values.size)
        for _ in range(2 * has_spikes):
            self._factorize(self._logs)
            precisions = self._inverse.diagonal()
            misses = self._weights / np.sqrt(precisions * self._variance)
            self._distrust += (misses > _SPIKE) * misses**2 / (4 * precisions * self._scatter)
        if self._fits % _INTERVAL == 0:
            limits = [_LENGTH_LIMITS] * places.shape[1] + [_SCATTER_LIMITS]
            self._logs = minimize(
                self._misfit,
                self._logs,
                method="L-BFGS-B",
                jac=True,
                bounds=limits,
                options={"maxfun": _TRIALS},
            ).x
        self._fits += 1
        self._factorize(self._logs)

    def predict(self, places: Array, with_scatter: bool = False) -> tuple[Array, Array]:
        """The means and the deviations."""
        kernel = self.correlations(places, self._places)
        unknown = np.maximum(1 - np.einsum("pk,pk->p", kernel @ self._inverse, kernel), 1e-9)
        deviations = np.sqrt(self._variance * (unknown + with_scatter * self._scatter))
        return self._design(places) @ self._trend + kernel @ self._weights, deviations

    def correlations(self, places: Array, others: Array) -> Array:
        distances = cdist(places * self._rates, others * self._rates)
        return (1 + distances) * np.exp(-distances)

    def _design(self, places: Array) -> Array:
        ones = np.ones((len(places), 1))
        return np.hstack([ones, places]) if self._has_trend else ones

    def _factorize(self, logs: Array) -> tuple[float, Array]:
        """Returns half the log of the determinant, and the kernel's exponential factor."""
        self._rates, self._scatter = math.sqrt(3) * np.exp(-logs[:-1]), math.exp(logs[-1])
        scaled, count = self._places * self._rates, self._values.size
        distances = cdist(scaled, scaled)
        decay = np.exp(-distances)
        kernel = (1 + distances) * decay
        kernel.flat[:: count + 1] += self._scatter * self._distrust
        factor = dpotrf(kernel, lower=True)[0]
        half = dpotri(factor, lower=True)[0]
        self._inverse = half + half.T
        self._inverse.flat[:: count + 1] /= 2
        design = self._design(self._places)
        pulled, ridge = self._inverse @ design, _RIDGE * np.diag(np.arange(design.shape[1]) > 0)
        self._trend = np.linalg.solve(design.T @ pulled + ridge, self._values @ pulled)
        self._weights = self._inverse @ self._values - pulled @ self._trend
        self._variance = max(self._values @ self._weights / count, 1e-12)
        return float(np.log(factor.diagonal()).sum()), decay

    def _misfit(self, logs: Array) -> tuple[float, Array]:
        """Minus the log of the posterior, with the best mean and variance; and its gradient."""
        volume, decay = self._factorize(logs)
        excess = self._inverse - np.outer(self._weights, self._weights) / self._variance
        scaled, pulls = self._places * self._rates, excess * decay
        slopes = np.append(
            pulls.sum(axis=0) @ scaled**2 - (pulls @ scaled * scaled).sum(axis=0),
            self._scatter * excess.diagonal() @ self._distrust / 2,
        )
        shifts = (logs - self._prior) / self._doubts
        value = volume + (self._values.size * math.log(self._variance) + shifts @ shifts) / 2
        return value, slopes + shifts / self._doubts
