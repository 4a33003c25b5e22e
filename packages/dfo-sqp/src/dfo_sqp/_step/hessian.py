"""The estimate of the Lagrangian's Hessian, which learns only what stands out of the noise."""

import numpy as np

from dfo_core.engine import Array, Bfgs, Problem, Ruler
from dfo_sqp._parameters import Rules
from dfo_sqp._step.derivatives import Tangent

# The curvature is learnt anew once a variable has grown by this factor.
_OUTGROWN = 30.0
# rSQP skips an update whose curvature is below this share of the estimate's.
_LEAST_CURVATURE = 1e-3
_SIGNAL = 1.0


class Hessian:
    """`is_fresh` until a step has been learnt from."""

    def __init__(self, rules: Rules, problem: Problem, ruler: Ruler) -> None:
        self._problem, self._ruler, self._paper = problem, ruler, rules.paper
        self._skips = rules.paper and rules.penalty_share is not None
        self._anchor: Tangent | None = None
        self._bfgs: Bfgs | None = None
        self._sizes, self.is_fresh = np.ones(problem.start.x.size), True

    @property
    def matrix(self) -> Array:
        assert self._bfgs is not None
        return self._bfgs.matrix

    @property
    def is_started(self) -> bool:
        return self._bfgs is not None

    def reset(self) -> None:
        self._bfgs = None

    def replace(self, matrix: Array) -> None:
        assert self._bfgs is not None
        self._bfgs.matrix = matrix

    def continue_from(self, tangent: Tangent) -> None:
        """Take the next change of the gradient from this one."""
        self._anchor = tangent

    def learn(self, tangent: Tangent, multipliers: Array, bends: Array | None = None) -> None:
        """Update from the step that led to `tangent`, or start from any measured `bends`."""
        sizes, anchor = self._ruler.sizes(tangent.point.x), self._anchor
        if (
            self._bfgs is None
            or anchor is None
            or (not self._paper and (sizes > _OUTGROWN * self._sizes).any())
        ):
            self._start(tangent, multipliers, bends)
            return
        step = tangent.point.x - anchor.point.x
        if self._skips:
            multipliers = self._least_squares(tangent, multipliers)
        change = tangent.lagrangian(multipliers) - anchor.lagrangian(multipliers)
        if self._skips:
            self._anchor, seen = tangent, step @ change
            errors = (
                np.zeros(1) if tangent.errors is None else np.linalg.norm(tangent.errors, axis=1)
            )
            error = errors[0] + np.abs(multipliers).max(initial=0) * errors[1:].max(initial=0)
            if seen < max(
                _LEAST_CURVATURE * step @ self.matrix @ step, error * np.linalg.norm(step)
            ):
                return
        elif tangent.errors is not None:
            error = np.linalg.norm(tangent.lagrangian_error(multipliers) * step)
            # Too short a step is not thrown away: the next ones lengthen it.
            if max(step @ change, step @ self.matrix @ step) < _SIGNAL * error:
                return
        self._anchor = tangent
        if step.any():
            self._bfgs.update(step, change, deflate=not self._paper, damp=not self._skips)
            self.is_fresh = False

    def _start(self, tangent: Tangent, multipliers: Array, bends: Array | None) -> None:
        self._sizes = sizes = self._ruler.sizes(tangent.point.x)
        self._anchor, self.is_fresh, gradient = tangent, True, tangent.slopes[0]
        if self._paper:
            self._bfgs = Bfgs(sizes, 0 * gradient, np.ones(sizes.size))
            return
        # With this curvature, the step is about as long as the variables are large.
        diagonal = np.abs(gradient * sizes).max() / sizes**2
        if bends is not None:
            diagonal = np.maximum(np.abs(bends[0] + multipliers @ bends[1:]), 0.1 * diagonal)
        self._bfgs = Bfgs(sizes, gradient, diagonal)

    def _least_squares(self, tangent: Tangent, multipliers: Array) -> Array:
        """The multipliers that fit the new gradient best, on the QP's active set."""
        x, active, fitted = tangent.point.x, multipliers != 0, np.zeros(multipliers.size)
        slopes = tangent.slopes[:, (x > self._problem.lower) & (x < self._problem.upper)]
        if active.any() and slopes.size:
            fitted[active] = np.linalg.lstsq(slopes[1:][active].T, -slopes[0])[0]
        return fitted
