"""The linearised problem at a point, and the first-order test for stationarity."""

from dataclasses import dataclass

import numpy as np

from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Report
from dfo_core._engine.scales.variable_scales import VariableScales
from dfo_core._numerics.arrays import Array
from dfo_core._numerics.bfgs import Bfgs

# At a solution the constraints cancel all but this share of the objective's slope.
_UNCANCELLED = 1e-4


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The values and the slopes at `point`."""

    problem: Problem
    scales: VariableScales
    point: Point
    slopes: Array
    """Row 0 is the objective's gradient, and the others are those of `point.c`."""
    margins: Array
    """A step aims at `c + margins <= 0`."""
    complete: bool = True
    """Whether every slope was measured, and none guessed."""
    errors: Array | None = None
    """Bounds on what noise does to each slope."""
    residual_slopes: Array | None = None
    """The Jacobian of `point.residuals`, if it is known."""

    def lagrangian(self, multipliers: Array) -> Array:
        """The Lagrangian's gradient."""
        gradient: Array = self.slopes[0] + multipliers @ self.slopes[1:]
        return gradient

    def lagrangian_error(self, multipliers: Array) -> Array:
        """What noise does to each entry of `lagrangian`."""
        if self.errors is None:
            return np.zeros(self.slopes.shape[1])
        error: Array = np.sqrt(self.errors[0] ** 2 + multipliers**2 @ self.errors[1:] ** 2)
        return error

    def first_hessian(self) -> Bfgs:
        """A first Hessian, with the curvature along each variable if the start's was measured."""
        problem, bends = self.problem, self.problem.curvatures
        sizes, gradient, normals = self.scales.sizes(self.point.x), self.slopes[0], self.slopes[1:]
        if bends is None or self.point is not problem.start:
            return Bfgs.first(sizes, gradient)
        near = problem.is_equality | (self.point.c > -np.abs(normals).max(axis=1))
        fitted = np.linalg.lstsq(normals[near].T, -gradient, rcond=1e-3)[0]
        weights = np.where(problem.is_equality[near], np.abs(fitted), np.maximum(fitted, 0.0))
        return Bfgs.first(sizes, gradient, np.abs(bends[0]) + weights @ np.abs(bends[1:][near]))

    def report(self, point: Point, multipliers: Array, noise: Array | None = None) -> Report:
        """The report of an iteration that led from here to `point`."""
        gradient = self.lagrangian(multipliers)
        report = Report(point, multipliers, gradient, noise, objective_gradient=self.slopes[0])
        report.residual_slopes = self.residual_slopes
        return report

    def least_gain(self, multipliers: Array) -> float:
        """What a step of length `tol` can change in the objective."""
        return float(self._free_slopes(multipliers)[0] @ self.scales.resolution(self.point.x))

    def is_stationary(
        self, multipliers: Array, leniency: float = 1.0, errors: Array | float = 0.0
    ) -> bool:
        """Whether the Lagrangian's slope is small. A short step may just mean a large Hessian.

        `leniency` multiplies the limit, and `errors` is the part of each slope that may be error.
        """
        problem, point = self.problem, self.point
        (slopes, gains), units = self._free_slopes(multipliers), self.scales.units(point.x)
        value = problem.value_size(point.f)
        share = leniency * _UNCANCELLED + min(100 * problem.tol, 0.1)
        allowed = share * (slopes @ units + 0.1 * value) + 1e-9 * leniency * min(
            abs(point.f), abs(point.f) ** 0.5
        )
        # A long step's multipliers may belong to constraints that are still far away.
        slacks = np.maximum(-point.c - self.margins, 0.0)[: problem.n_ineq]
        gain = np.maximum(gains - errors * units, 0).sum() + multipliers[: problem.n_ineq] @ slacks
        return bool(gain <= allowed) or not self.slopes[0].any()

    def _free_slopes(self, multipliers: Array) -> tuple[Array, Array]:
        """The objective's slopes less those that a bound holds, and what each variable can gain."""
        x, own, slope = self.point.x, self.slopes[0], self.lagrangian(multipliers)
        room = np.where(slope > 0, x - self.problem.lower, self.problem.upper - x)
        gains = np.abs(slope) * np.minimum(room, self.scales.units(x))
        # A held variable counts as far as the constraints push back on it.
        held = np.minimum(np.abs(own), np.abs(slope - own))
        return np.where(room > self.scales.resolution(x), np.abs(own), held), gains
