"""Quadratic models of the objective and of each constraint, from past evaluations.

One formula gives all three classical kinds. Among the quadratics through the centre that fit the
points, it takes the one whose Hessian is nearest to a prior one in the Frobenius norm. With few
points that is the minimum Frobenius norm model, with `(n + 1)(n + 2) / 2` interpolation, and with
more a regression. Duplicated and collinear points only meet a tiny regularisation.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgeqrf, dorgqr, dpotrf, dsyevr, dtrtri, dtrtrs

from dfo_core._numerics.arrays import Array

# Relative to the kernel's diagonal: just above the rounding of its factorisation.
_NUGGET = 1e-11
# In a direction that no point explores, this keeps the slope at zero.
_RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Quadratics:
    """The models about a centre, the objective's first."""

    values: Array
    gradients: Array
    hessians: Array

    def at(self, step: Array) -> tuple[Array, Array]:
        """The values and the gradients, `step` away from the centre."""
        bent = self.hessians @ step
        return self.values + (self.gradients + 0.5 * bent) @ step, self.gradients + bent

    def values_at(self, steps: Array) -> Array:
        """A row of values for each row of `steps`."""
        bends = np.einsum("kpi,pi->pk", steps @ self.hessians, steps)
        values: Array = self.values + steps @ self.gradients.T + bends / 2
        return values

    def about(self, step: Array) -> "Quadratics":
        """The same models, with their centre moved by `step`."""
        return Quadratics(*self.at(step), self.hessians)

    def lagrangian_hessian(self, multipliers: Array) -> Array:
        """The first Hessian, plus the others times `multipliers`."""
        size = self.gradients.shape[1]
        weighted = multipliers @ self.hessians[1:].reshape(multipliers.size, size * size)
        hessian: Array = self.hessians[0] + weighted.reshape(size, size)
        return hessian


@dataclass(frozen=True, eq=False)
class FitWeights:
    """How far the data are believed, in a frame in which a typical step has length 1.

    The others are variances over that of the Hessian's error: of the cubic and the quartic terms,
    and of a `rest` of `rest_degree`, all of which let distant points miss the model;
    and of the `noise` in the values.
    """

    frame: Array
    cubic: float = 0.0
    quartic: float = 0.0
    rest: float = 0.0
    noise: float = 0.0
    rest_degree: int = 4


@dataclass(frozen=True, eq=False)
class SlopeErrors:
    """What the places of the points alone say about the slopes' errors, in the frame."""

    # `_factor` is the Cholesky factor of the kernel of `_points`, scaled by `_weights` on both
    # sides. `_design` is the points whitened by it. `_root.T @ _root` inverts the covariance.
    _weighting: FitWeights
    _points: Array
    _weights: Array
    _factor: Array
    _design: Array
    _root: Array

    @cached_property
    def _spread(self) -> Array:
        """The inverse of `_root`."""
        inverse: Array = dtrtri(self._root)[0]
        return inverse

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the slopes' errors."""
        return self._spread @ self._spread.T

    @cached_property
    def worst(self) -> tuple[float, Array]:
        """The largest error of a slope, and its direction."""
        size = len(self._root)
        variance, direction, *_ = dsyevr(self.covariance, range="I", il=size, iu=size)
        return float(np.sqrt(variance[0])), direction[:, 0]

    def responses(self) -> tuple[Array, Array, Array]:
        """How a fit without a prior depends on the change at each point, in a row for each.

        Returns `gradients`, `loads` and `ways`. The model of a unit change at point `k` is
        `gradients[k] @ step + loads[k] @ (ways @ step) ** 2`.
        """
        frame, left = self._weighting.frame, self._design @ self._spread
        data = dtrtrs(self._factor, np.diag(self._weights), lower=1)[0]
        linear = left.T @ data
        loads = dtrtrs(self._factor, data - left @ linear, lower=1, trans=1)[0].T * self._weights
        return linear.T @ self._spread.T @ frame, loads, self._points @ frame

    def including(self, step: Array) -> "SlopeErrors":
        """The errors with one more point, by a row of the factorisation, at a tenth of a fit.

        The points that are added so count as independent of each other.
        """
        point = self._weighting.frame @ step
        shared = _covariances(self._points @ point, self._weighting) * self._weights
        border = dtrtrs(self._factor, shared, lower=1)[0]
        own = _kernel(point[None], self._weighting)[0, 0]
        row = (point - border @ self._design) / np.sqrt(max(own - border @ border, _NUGGET * own))
        if not np.isfinite(row.sum()):
            return self
        return replace(self, _root=np.triu(dgeqrf(np.vstack([self._root, row]))[0][:-1]))


def fit_quadratics(
    steps: Array, changes: Array, prior: Quadratics, weighting: FitWeights
) -> tuple[Quadratics, SlopeErrors] | None:
    """Fit to `changes` of the values over `steps` from the centre. `None` if they overflow."""
    points = steps @ weighting.frame.T
    (count, size), outputs = points.shape, changes.shape[1]
    kernel = _kernel(points, weighting)
    weights = 1 / np.sqrt(kernel.diagonal())
    kernel *= weights[:, None]
    kernel *= weights
    kernel.flat[:: count + 1] += _NUGGET
    factor, failed = dpotrf(kernel.T, lower=1, clean=0, overwrite_a=1)
    expected = 0.5 * np.einsum("kpi,pi->pk", steps @ prior.hessians, steps)
    data = np.concatenate([points, changes, expected], axis=1) * weights[:, None]
    if failed or not np.isfinite(data.sum()):
        return None
    data = dtrtrs(factor, data, lower=1)[0]
    design = np.concatenate([data[:, :size], _RIDGE * np.eye(size)])
    packed, reflectors, _, _ = dgeqrf(design)
    errors = SlopeErrors(weighting, points, weights, factor, data[:, :size], np.triu(packed[:size]))
    left = dorgqr(packed, reflectors)[0]
    linear = left[:count].T @ data[:, size:]
    rest = data[:, size:] - left[:count] @ linear
    seen, old = rest[:, :outputs], rest[:, outputs:]
    # The old Hessian is kept only as far as the data bear it out, so a bad one is soon gone.
    share = np.ones(outputs)
    if count > size + 1:
        share = np.fmax(np.fmin((seen * old).sum(axis=0) / (old * old).sum(axis=0), 1.0), 0.0)
    gradients = (linear[:, :outputs] - share * linear[:, outputs:]).T @ errors._spread.T
    loads = dtrtrs(factor, seen - share * old, lower=1, trans=1)[0].T * weights
    pulled = points @ weighting.frame
    hessians = (pulled.T * (2 * loads[:, None, :])) @ pulled
    hessians += share[:, None, None] * prior.hessians
    if not np.isfinite(hessians.sum() + gradients.sum()):
        return None
    models = Quadratics(prior.values, gradients @ weighting.frame, hessians)
    return models, errors


def _kernel(points: Array, weighting: FitWeights) -> Array:
    """The covariance of all that is not linear: Taylor terms of degree 2 to 4, a rest, noise."""
    gram = points @ points.T
    rest = weighting.rest * gram.diagonal() ** weighting.rest_degree
    kernel = _covariances(gram, weighting)
    kernel.flat[:: len(gram) + 1] += rest + weighting.noise
    return kernel


def _covariances(products: Array, weighting: FitWeights) -> Array:
    """The kernel between different points, from their inner products."""
    # p**2 * (1 + cubic p + quartic p**2), in place: temporaries cost more than the sums.
    kernel: Array = weighting.quartic * products
    kernel += weighting.cubic
    kernel *= products
    kernel += 1
    kernel *= products
    kernel *= products
    kernel += weighting.noise
    return kernel
