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
# The same for a smooth function, and the length for options that are 1 apart. Its lengths deviate
# each by itself, and all together.
_SMOOTH_LENGTH, _SMOOTH_SCATTER, _OPTION_LENGTH, _SMOOTH_DOUBTS = 0.25, 1e-4, 1.0, (0.6, 0.6)
# They are tuned at one fit in so many, with about so many trials.
_INTERVAL, _TRIALS = 12, 10
# No value's noise is below this share of the largest, in variance.
_LEAST_NOISE = 1e-2
# A value this many deviations above what the others predict is a spike.
_SPIKE = 2.5
# The prior variance of a trend's slopes is that of the process over this.
_RIDGE = 0.05


class GaussianProcess:
    """The kernel is Matérn's of order 3/2, or 5/2 if the function `is_smooth`.

    The places should span about 1 in each of `size` variables. `groups` gives the variable of each
    of their columns, if some have several.
    """

    def __init__(
        self, size: int, groups: np.ndarray | None = None, is_smooth: bool = False
    ) -> None:
        self._groups, self._is_smooth = np.arange(size) if groups is None else groups, is_smooth
        length = _SMOOTH_LENGTH if is_smooth else _LENGTH
        self._prior = np.log(np.append(np.full(size, length * math.sqrt(size)), _SCATTER))
        self._prior[:-1][np.bincount(self._groups, minlength=size) > 1] = math.log(_OPTION_LENGTH)
        self._prior[-1] = math.log(_SMOOTH_SCATTER) if is_smooth else self._prior[-1]
        own, shared = _SMOOTH_DOUBTS if is_smooth else (_LENGTH_DOUBT, 0.0)
        covariance = np.pad(own**2 * np.eye(size) + shared**2, (0, 1))
        covariance[-1, -1] = _SCATTER_DOUBT**2
        self._precision = np.linalg.inv(covariance)
        self._inverse, self._weights, self._variance = np.empty((0, 0)), np.empty(0), 1.0
        self._logs, self._fits = self._prior, 0

    def fit(
        self,
        places: Array,
        values: Array,
        has_spikes: bool = False,
        has_trend: bool = False,
        noise: Array | None = None,
    ) -> None:
        """Fit the `values`. With `has_spikes`, single high ones are trusted less.

        With `has_trend` the mean is linear, so that the predictions carry on beyond the places.
        `noise` has the deviation of each value's, if that is known.
        """
        self._has_trend = has_trend
        self._places, self._values, self._distrust = places, values, np.ones(values.size)
        self._noise = 0.0 if noise is None else float(noise.max(initial=0.0)) ** 2
        if noise is not None and self._noise:
            # The scatter is then the noise over the variance, and no longer free beside that.
            self._distrust = np.maximum(noise**2 / self._noise, _LEAST_NOISE)
            share = self._noise / max(float(values.var()), self._noise)
            self._prior[-1] = np.clip(math.log(share), *_SCATTER_LIMITS)
        for _ in range(2 * has_spikes):
            self._factorize(self._logs)
            precisions = self._inverse.diagonal()
            misses = self._weights / np.sqrt(precisions * self._variance)
            self._distrust += (misses > _SPIKE) * misses**2 / (4 * precisions * self._scatter)
        if self._fits % (_INTERVAL // (1 + 2 * self._is_smooth)) == 0:
            limits = [_LENGTH_LIMITS] * (self._logs.size - 1) + [_SCATTER_LIMITS]
            self._logs = minimize(
                self._misfit,
                self._logs,
                method="L-BFGS-B",
                jac=True,
                bounds=limits,
                options={"maxfun": _TRIALS * (1 if self._fits or not self._is_smooth else 3)},
            ).x
        self._fits += 1
        self._factorize(self._logs)

    def predict(self, places: Array, with_scatter: bool = False) -> tuple[Array, Array]:
        """The means and the deviations."""
        kernel = self.correlations(places, self._places)
        shares = kernel @ self._inverse
        unknown = np.maximum(1 - np.einsum("pk,pk->p", shares, kernel), 1e-9)
        if self._noise:  # Among few noisy values, the mean itself is uncertain.
            unknown += (1 - shares.sum(axis=1)) ** 2 / self._inverse.sum()
        deviations = np.sqrt(self._variance * (unknown + with_scatter * self._scatter))
        return self._design(places) @ self._trend + kernel @ self._weights, deviations

    def correlations(self, places: Array, others: Array) -> Array:
        return self._kernel(cdist(places * self._rates, others * self._rates))[0]

    def expect(self, places: Array) -> None:
        """Lower the deviations as further values at these places would. The means stay."""
        for place in places[:, None]:
            shared = self.correlations(self._places, place)[:, 0]
            pulled = np.append(self._inverse @ shared, -1.0)
            own = max(1 - shared @ pulled[:-1], 0.0) + self._scatter
            self._inverse = np.pad(self._inverse, (0, 1)) + np.outer(pulled, pulled / own)
            self._places, self._weights = (
                np.vstack([self._places, place]),
                np.append(self._weights, 0),
            )

    def _kernel(self, distances: Array) -> tuple[Array, Array]:
        """The correlations, and minus their slopes over the distances."""
        decay = np.exp(-distances)
        plain = (1 + distances) * decay
        return (plain + distances**2 / 3 * decay, plain / 3) if self._is_smooth else (plain, decay)

    def _design(self, places: Array) -> Array:
        ones = np.ones((len(places), 1))
        return np.hstack([ones, places]) if self._has_trend else ones

    def _factorize(self, logs: Array) -> tuple[float, Array]:
        """Returns half the log of the determinant, and the second of `_kernel`."""
        self._rates = math.sqrt(5 if self._is_smooth else 3) * np.exp(-logs[self._groups])
        self._scatter, scaled, count = (
            math.exp(logs[-1]),
            self._places * self._rates,
            self._values.size,
        )
        kernel, decay = self._kernel(cdist(scaled, scaled))
        kernel.flat[:: count + 1] += self._scatter * self._distrust
        factor = dpotrf(kernel, lower=True)[0]
        half = dpotri(factor, lower=True)[0]
        self._inverse = half + half.T
        self._inverse.flat[:: count + 1] /= 2
        design = self._design(self._places)
        pulled, ridge = self._inverse @ design, _RIDGE * np.diag(np.arange(design.shape[1]) > 0)
        self._trend = np.linalg.solve(design.T @ pulled + ridge, self._values @ pulled)
        self._weights = self._inverse @ self._values - pulled @ self._trend
        self._squares = max(float(self._values @ self._weights), 1e-12 * count)
        self._variance = self._noise / self._scatter or self._squares / count
        return float(np.log(factor.diagonal()).sum()), decay

    def _misfit(self, logs: Array) -> tuple[float, Array]:
        """Minus the log of the posterior, with the best mean and variance; and its gradient."""
        volume, decay = self._factorize(logs)
        excess = self._inverse - np.outer(self._weights, self._weights) / self._variance
        scaled, pulls = self._places * self._rates, excess * decay
        columns = pulls.sum(axis=0) @ scaled**2 - (pulls @ scaled * scaled).sum(axis=0)
        count, squares = self._values.size, self._squares / self._variance
        slopes = np.append(
            np.bincount(self._groups, columns),
            (self._scatter * excess.diagonal() @ self._distrust + squares - count) / 2,
        )
        pushes = self._precision @ (shifts := logs - self._prior)
        value = volume + (count * math.log(self._variance) + squares + shifts @ pushes) / 2
        return value, slopes + pushes
