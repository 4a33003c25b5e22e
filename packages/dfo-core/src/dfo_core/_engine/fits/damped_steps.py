"""Levenberg-Marquardt steps within bounds and linearised constraints, by singular directions."""

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from dfo_core._engine.fits.measured_slopes import MeasuredSlopes, singular, unit_rows
from dfo_core._engine.fits.sampler import outputs_of
from dfo_core._engine.problem import Problem
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._numerics.qp import Polyhedron, solve_qp

# A direction with this share of the largest effect has none, and is as stiff as the second share.
_NO_EFFECT, _STIFFNESS = 1e-15, 1e-5
# The residuals' own curvature leaves between these multiples of that of Gauss and Newton.
_FLATTEST, _STEEPEST = 0.2, 1e10
_BISECTIONS = 14


class Plan(NamedTuple):
    """A step, its `length` in the units of the slopes, and what holds it back.

    `pressures` are the multipliers of the bounds, and `multipliers` those of the constraints.
    """

    step: Array
    length: float
    damping: float
    pressures: Array
    multipliers: Array


class DampedSteps:
    """No normal equations are formed, so nearly parallel columns lose no digits.

    `rest` is half the Hessian's part that comes from the outputs' own curvature, if it is used.
    """

    def __init__(
        self, problem: Problem, slopes: MeasuredSlopes, firm: Mask, rest: Array | None = None
    ) -> None:
        self._problem, self._slopes, self._firm, self.rest = problem, slopes, firm, rest
        reduced, count = slopes.matrix @ slopes.basis, slopes.count
        # An equality joins the residuals, which changes no step that meets it.
        self._is_tied = problem.is_equality & ~problem.pinned
        ties = reduced[count:][self._is_tied]
        self._weights = slopes.signal / np.fmax(norm(ties, axis=1), 1e-300) * ties.any(axis=1)
        rows = np.vstack([reduced[:count], slopes.signal * unit_rows(ties)])
        self._left, effects, ways = singular(rows)
        is_real = effects > _NO_EFFECT * effects[0]
        self._effects, self._ways = effects * is_real, slopes.basis @ ways.T
        self._squares = np.where(is_real, effects, _STIFFNESS * slopes.signal) ** 2

    def within(self, radius: float) -> Plan | None:
        """The least damped step that is about this long at most."""
        if (plan := self.solve(0.0)) is not None and plan.length <= 1.1 * radius:
            return plan
        slopes = self._slopes
        top = max(self._squares[0], self._effects[0] * math.sqrt(slopes.centre.f) / radius)
        low, high, best = math.log(1e-2 * self._squares.min()), math.log(2 * top), None
        for _ in range(_BISECTIONS):
            plan = self.solve(math.exp(middle := (low + high) / 2))
            if plan is None or plan.length > 1.1 * radius:
                low, best = middle, best if best and best.length <= 1.1 * radius else plan
            else:
                high, best = middle, plan
                if plan.length > 0.9 * radius:
                    break
        return best

    def solve(self, damping: float) -> Plan | None:
        """The step with this damping, or `None` if the constraints leave none."""
        problem, slopes, x = self._problem, self._slopes, self._slopes.centre.x
        residuals, c = np.split(outputs_of(slopes.centre), [slopes.count])
        roots = np.sqrt(self._squares + damping)
        ways, hessian = self._ways / roots, np.eye(roots.size)
        pulls = np.append(residuals, self._weights * c[self._is_tied]) @ self._left
        gradient = self._effects * pulls / roots
        if self.rest is not None and np.isfinite(bent := hessian + ways.T @ self.rest @ ways).all():
            values, vectors = np.linalg.eigh(bent)
            hessian = (vectors * np.clip(values, _FLATTEST, _STEEPEST)) @ vectors.T
        rows = np.vstack([ways, slopes.matrix[slopes.count :] @ ways])
        aims = -c - 0.1 * problem.tolerances * self._firm
        high = np.append(problem.upper - x, np.where(problem.pinned, np.inf, aims))
        low = np.append(problem.lower - x, np.where(self._is_tied, aims, -np.inf))
        move, forces = -np.linalg.solve(hessian, gradient), np.zeros(len(rows))
        if not ((low <= rows @ move) & (rows @ move <= high)).all():
            far, is_limited = np.full(roots.size, np.inf), np.isfinite(low) | np.isfinite(high)
            region = Polyhedron(-far, far, rows[is_limited], low[is_limited], high[is_limited])
            if (found := solve_qp(hessian, gradient, region)) is None:
                return None
            move, forces[is_limited] = found
        step = np.where(forces > 0, high, np.where(forces < 0, low, rows @ move))[: x.size]
        length = float(norm(step / slopes.units))
        return (
            Plan(step, length, damping, *np.split(2 * forces, [x.size]))
            if length < math.inf
            else None
        )
