"""The trial step of Phase 1, from the models of the highest scenarios."""

from dataclasses import dataclass, replace

import numpy as np

from dfo_core.engine import Array, convexify
from dfo_minimax._phase_one.cauchy_step import safeguarded
from dfo_minimax._phase_one.subproblem import Step, Subproblem

_ROUNDS = 4
# A round that moves the step by less than this share is the last: the models are no better.
_DONE = 0.03


def fitted_hessian(linear: Subproblem, steps: Array, maxima: Array) -> Array:
    """B of (24): it explains, in least squares, what the linear models miss of the `maxima`."""
    size = linear.below.size
    rows, columns = np.tri(size, dtype=bool).nonzero()
    basis = steps[:, rows] * steps[:, columns] * np.where(rows == columns, 0.5, 1.0)
    residuals = maxima - (steps @ linear.slopes.T - linear.gaps).max(axis=1)
    hessian = np.zeros((size, size))
    if np.isfinite(basis).all() and np.isfinite(residuals).all():
        hessian[rows, columns] = hessian[columns, rows] = np.linalg.lstsq(basis, residuals)[0]
    return hessian


@dataclass(frozen=True, eq=False)
class QuadraticMaximum:
    """The maximum of quadratic models: those of `linear`, each with its own Hessian."""

    linear: Subproblem
    hessians: Array

    def changes(self, d: Array) -> Array:
        changes: Array = (self.linear.slopes + 0.5 * (self.hessians @ d)) @ d - self.linear.gaps
        return changes

    def minimise(self, weights: Array, radius: float) -> Step:
        """A few rounds of SQP on the models, each an instance of (P), from these multipliers."""
        linear = self.linear
        d = np.zeros(linear.below.size)
        best = Step(d, 0.0, weights)
        for round_ in range(_ROUNDS):
            slopes = linear.slopes + self.hessians @ d
            hessian, _ = convexify(np.tensordot(weights, self.hessians, 1), 0)
            levels = self.changes(d) - slopes @ d
            gaps = linear.groups @ linear.maxima(levels) - levels
            slopes -= np.outer(linear.groups[:, 0], hessian @ d)
            step = replace(linear, gaps=gaps, slopes=slopes, hessian=hessian).solve(radius)
            decrease = -float(linear.maxima(self.changes(step.d)).sum())
            if decrease > best.decrease or not round_:
                best = Step(step.d, decrease, step.weights)
            is_settled = np.abs(step.d - d).max() <= _DONE * np.abs(step.d).max()
            if is_settled or len(slopes) == 1:
                break
            d, weights = step.d, step.weights
        # With B above every model's Hessian, a step that achieves (13) does so in the models.
        curvature = linear.maxima(np.linalg.norm(self.hessians, axis=(1, 2))).sum()
        return safeguarded(replace(linear, hessian=curvature * np.eye(d.size)), best, radius)
