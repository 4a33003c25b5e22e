"""The estimate of the Lagrangian's Hessian, which learns only what stands out of the noise."""

import numpy as np

from dfo_core.engine import Array, Bfgs, LinearModel, Problem, VariableScales
from dfo_sqp._parameters import Parameters
from dfo_sqp._step.gauss_newton import GaussNewton

# The curvature is learnt anew once a variable has grown by this factor.
_OUTGROWN = 30.0
# rSQP skips an update whose curvature is below this share of the estimate's.
_LEAST_CURVATURE = 1e-3


class Hessian:
    """The estimate of the Lagrangian's Hessian, which `is_fresh` until it learns from a step."""

    def __init__(self, preset: Parameters, problem: Problem, scales: VariableScales) -> None:
        self._problem, self._scales, self._paper = problem, scales, preset.paper
        self._skips = preset.paper and preset.penalty_share is not None
        self._anchor: LinearModel | None = None
        self._bfgs: Bfgs | None = None
        self._fit: GaussNewton | None = None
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

    def continue_from(self, model: LinearModel) -> None:
        """Take the next change of the gradient from this one."""
        self._anchor = model

    def learn(self, model: LinearModel, multipliers: Array) -> None:
        """Update from the step that led to `model`."""
        anchor, slopes = self._anchor, model.residual_slopes
        self._update(model, multipliers)
        if self._paper or slopes is None or not slopes.any() or not np.isfinite(slopes).all():
            return
        if self._fit is None or self.is_fresh:
            self._fit = GaussNewton(model.point.x.size)
        elif anchor is not None and self._anchor is model:
            self._fit.learn(anchor, model, multipliers)
        self.replace(self._fit.matrix(slopes))

    def _update(self, model: LinearModel, multipliers: Array) -> None:
        sizes, anchor = self._scales.sizes(model.point.x), self._anchor
        is_outgrown = not self._paper and (sizes > _OUTGROWN * self._sizes).any()
        if self._bfgs is None or anchor is None or is_outgrown:
            self._start(model, sizes)
            return
        step = model.point.x - anchor.point.x
        if self._skips:
            multipliers = self._least_squares(model, multipliers)
        change = model.lagrangian(multipliers) - anchor.lagrangian(multipliers)
        if self._skips:
            self._anchor, seen = model, step @ change
            errors = np.zeros(1) if model.errors is None else np.linalg.norm(model.errors, axis=1)
            error = errors[0] + np.abs(multipliers).max(initial=0) * errors[1:].max(initial=0)
            if seen < max(
                _LEAST_CURVATURE * step @ self.matrix @ step, error * np.linalg.norm(step)
            ):
                return
        elif model.errors is not None:
            error = np.linalg.norm(model.lagrangian_error(multipliers) * step)
            # Too short a step is not thrown away: the next ones lengthen it.
            if max(step @ change, step @ self.matrix @ step) < error:
                return
        self._anchor = model
        if step.any():
            self._bfgs.update(step, change, deflate=not self._paper, damp=not self._skips)
            self.is_fresh = False

    def _start(self, model: LinearModel, sizes: Array) -> None:
        self._anchor, self._sizes, self.is_fresh = model, sizes, True
        identity = Bfgs(sizes, 0 * sizes, np.ones(sizes.size))
        self._bfgs = identity if self._paper else model.first_hessian()

    def _least_squares(self, model: LinearModel, multipliers: Array) -> Array:
        """The multipliers that fit the new gradient best, on the QP's active set."""
        x, active, fitted = model.point.x, multipliers != 0, np.zeros(multipliers.size)
        slopes = model.slopes[:, (x > self._problem.lower) & (x < self._problem.upper)]
        if active.any() and slopes.size:
            fitted[active] = np.linalg.lstsq(slopes[1:][active].T, -slopes[0])[0]
        return fitted
