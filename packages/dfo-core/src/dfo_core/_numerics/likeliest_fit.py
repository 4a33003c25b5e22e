"""Quadratic models of scattered values, each of the kind under which its values are likeliest.

An output is a linear function plus a Gaussian process, whose covariance is that of a Taylor series
about the centre with random coefficients. The kinds differ in how fast the higher terms grow, in
whether terms of one variable outweigh the mixed ones, in the noise, and in whether large changes
are compressed. The compression is `asinh`, which keeps slopes and curvatures at the centre.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from dfo_core._numerics.arrays import Array, Mask
from dfo_core._numerics.quadratic_fit import Quadratics

# The variance of a Taylor term over that of the term before it, at the typical distance.
_GROWTHS = (6e-4, 1e-2, 0.16, 2.5)
# The variance of the terms of one variable, over that of the mixed ones.
_SEPARABLE = (0.0, 1e3)
# The variance of a doubtful value's error, over that of the quadratic terms.
_NOISES = (1e-9, 1e-6, 1e-3, 1.0, 1e3)
# The degrees of the terms, and their variances before the growth. The mixed terms of the last
# degree stand for all higher ones, as noise that grows with the distance.
_DEGREES, _VARIANCES = np.arange(2, 6), np.array([1.0, 1.0, 0.5, 0.1])
# Just above the rounding of a factorisation; and what keeps an unexplored slope at zero.
_NUGGET, _RIDGE = 1e-11, 1e-9


def fit_likeliest(
    steps: Array, changes: Array, values: Array, is_doubtful: Mask
) -> Quadratics | None:
    """Fit to the `changes` of `values` over `steps`, the shortest first. `None` if they overflow.

    The rows that are not doubtful count as exact.
    """
    (count, size), outputs = steps.shape, np.arange(values.size)
    typical = np.linalg.norm(steps[: 2 * size][-1])
    points, usual = steps / typical, np.median(np.abs(changes[: 2 * size]), axis=0)
    ratios = np.where(usual > 0, changes / usual, 0.0)
    columns = np.hstack([changes, np.where(usual > 0, usual * np.arcsinh(ratios), changes)])
    scores, separable = np.full(2 * values.size, np.inf), np.zeros(2 * values.size)
    slopes, loads = np.zeros((size, 2 * values.size)), np.zeros(columns.shape)
    for kernel, weight in _kernels(points, is_doubtful):
        if (fit := _fit(kernel, points, columns)) is not None:
            wins = fit[0] < scores
            scores[wins], separable[wins] = fit[0][wins], weight
            slopes[:, wins], loads[:, wins] = fit[1][:, wins], fit[2][:, wins]
    # The likelihood of compressed values has the slope of the compression as a factor.
    scores[values.size :] += np.log(np.hypot(1, ratios)).sum(axis=0) * max(1 - size / count, 0)
    best = outputs + values.size * scores.reshape(2, -1).argmin(axis=0)
    hessians = 2 * (points.T * loads.T[best, None, :]) @ points
    hessians *= (1 + separable[best, None, None] * np.eye(size)) / (1 + separable[best, None, None])
    if not np.isfinite(scores[best].sum() + hessians.sum() + slopes[:, best].sum()):
        return None
    return Quadratics(values, slopes.T[best] / typical, hessians / typical**2)


def _kernels(points: Array, is_doubtful: Mask) -> Iterator[tuple[Array, float]]:
    """The covariance of all that is not linear, for each kind; and its entry of `_SEPARABLE`."""
    mixed, powers = (
        (points @ points.T) ** _DEGREES[:, None, None],
        points ** _DEGREES[:, None, None],
    )
    mixed[-1] *= np.eye(len(points))
    single = powers @ powers.transpose(0, 2, 1)
    for weight, growth in product(_SEPARABLE, _GROWTHS):
        variances = _VARIANCES * growth ** (_DEGREES - 2) / (1 + weight)
        kernel = np.tensordot(variances, mixed + weight * single, 1)
        for noise in _NOISES if is_doubtful.any() else (0.0,):
            yield kernel + np.diag(noise * is_doubtful), weight


def _fit(kernel: Array, points: Array, changes: Array) -> tuple[Array, Array, Array] | None:
    """For each column of `changes`: minus the log-likelihood, the slopes, and each row's load."""
    (count, size), roots = points.shape, np.sqrt(kernel.diagonal())[:, None]
    factor, failed = dpotrf(kernel / roots / roots.T + _NUGGET * np.eye(count), lower=1)
    data = dtrtrs(factor, np.hstack([points, changes]) / roots, lower=1)[0]
    if failed or not np.isfinite(data.sum()):
        return None
    left, right = np.linalg.qr(np.vstack([data[:, :size], _RIDGE * np.eye(size)]))
    linear = left[:count].T @ data[:, size:]
    rest = data[:, size:] - left[:count] @ linear
    volume = np.log(factor.diagonal() * roots[:, 0]).sum() + np.log(np.abs(right.diagonal())).sum()
    scores = volume + max(count - size, 0) / 2 * np.log((rest**2).sum(axis=0) + 1e-300)
    return scores, dtrtrs(right, linear)[0], dtrtrs(factor, rest, lower=1, trans=1)[0] / roots
