"""The step that minimises the models among those that end on the grid."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dfo_core.engine import (
    Array,
    Mask,
    Polyhedron,
    Problem,
    Quadratics,
    convexify,
    descend_by_moves,
    solve_grid_qp,
)
from dfo_directsearch._search.model_step import ModelStep, Region, model_step

# Beside a violation, nothing that the objective can gain within the region counts.
_PRICE = 1e3


class GridStep:
    """A step onto the grid. `relaxed` ignores the grid; `is_new` says which rows are untried."""

    def __init__(
        self,
        problem: Problem,
        models: Quadratics,
        region: Region,
        relaxed: ModelStep,
        is_new: Callable[[Array], Mask],
    ) -> None:
        assert problem.grid is not None
        self._problem, self._grid, self._models = problem, problem.grid, models
        self._region, self._relaxed, self._is_new = region, relaxed, is_new
        x, widths = region.centre, region.radius * np.linalg.norm(region.axes, axis=1)
        # However small the region is, it reaches the neighbours.
        self._low = np.maximum(np.minimum(x - widths, self._grid.moved(x, -1.0)), problem.lower)
        self._high = np.minimum(np.maximum(x + widths, self._grid.moved(x, 1.0)), problem.upper)
        self._reach = np.maximum(np.maximum(x - self._low, self._high - x), 1e-300)
        self._frame = np.linalg.pinv(region.axes) * np.fmin(widths / self._reach, 1.0)
        bends = np.abs(models.hessians) @ self._reach @ self._reach
        self._spans = np.abs(models.gradients) @ self._reach + bends / 2

    def solve(self) -> ModelStep:
        """A QP sees how all variables move together, and single moves see the models exactly."""
        grid, centre, relaxed = self._grid, self._region.centre, self._relaxed
        first = self._solve_qp()
        if first is None:
            first = grid.nearest(np.clip(centre + relaxed.step, self._low, self._high))
        found = [first, *(descend_by_moves(self._cost, grid, x) for x in (first, centre))]
        found = list({x[grid.mask].tobytes(): x for x in reversed(found)}.values())
        steps = [self._follow(x) for x in found]
        costs = self._cost(np.array([centre + one.step for one in steps]), has_box=False)
        if costs.min() == np.inf:
            return replace(relaxed, step=0 * centre, length=0.0)
        return steps[int(costs.argmin())]

    def _cost(self, xs: Array, has_box: bool = True) -> Array:
        problem, steps = self._problem, xs - self._region.centre
        values = self._models.values_at(steps)
        excess = np.maximum(problem.violations(values[:, 1:]) - problem.tolerances, 0.0)
        shares = (excess / (self._spans[1:] + problem.tolerances)).sum(axis=1)
        costs = values[:, 0] + _PRICE * (self._spans[0] or 1.0) * shares
        is_open = self._is_new(xs) & ~excess[:, problem.keep_feasible & problem.linear].any(axis=1)
        if has_box:
            is_open &= ((xs >= self._low) & (xs <= self._high))[:, self._grid.mask].all(axis=1)
        if (planes := self._region.planes) is not None:
            is_open &= (steps @ self._frame.T @ planes[0].T <= planes[1]).all(axis=1)
        return np.where(is_open, costs, np.inf)

    def _solve_qp(self) -> Array | None:
        """Solve the grid's QP, with the curvature that holds the relaxed step in the region."""
        problem, models, relaxed = self._problem, self._models, self._relaxed
        x, squares = self._region.centre, np.outer(self._reach, self._reach)
        values, slopes = models.at(relaxed.step)
        hessian = models.lagrangian_hessian(relaxed.multipliers)
        hessian = convexify(hessian * squares, 1e-6 * (self._spans[0] or 1.0))[0] / squares
        if relaxed.length > 0.9 * self._region.radius:
            fall = -(slopes[0] + relaxed.multipliers @ slopes[1:]) @ relaxed.step
            hessian += max(fall, 0.0) / relaxed.length**2 * self._frame.T @ self._frame
        # What the relaxed step cannot meet, no other is asked to.
        c = values[1:] - slopes[1:] @ relaxed.step
        slack = problem.violations(values[1:]) * ~problem.keep_feasible
        slack += problem.tolerances / 2 * ~slopes[1:, ~self._grid.mask].any(axis=1)
        low = np.where(problem.is_equality, -c - slack, -np.inf)
        region = Polyhedron(self._low - x, self._high - x, slopes[1:], low, slack - c)
        # The constraints' curvature is in the Hessian, about the point at which they are linear.
        gradient = slopes[0] - models.lagrangian_hessian(relaxed.multipliers) @ relaxed.step
        return solve_grid_qp(hessian, gradient, region, self._grid, x)

    def _follow(self, x: Array) -> ModelStep:
        """The step to `x`, with the best values of the continuous variables there."""
        region, multipliers = self._region, self._relaxed.multipliers
        step, is_free = x - region.centre, ~self._grid.mask
        if is_free.any():
            axes = np.diag(self._reach / region.radius)[:, is_free]
            held = replace(
                region, centre=np.where(is_free, region.centre, x), axes=axes, planes=None
            )
            moved = self._models.about(held.centre - region.centre)
            found = model_step(self._problem, moved, held, multipliers)
            other = held.centre + found.step
            if np.diff(self._cost(np.array([x, other]), has_box=False))[0] <= 0:
                step, multipliers = other - region.centre, found.multipliers
        length = min(float(np.linalg.norm(self._frame @ step)), region.radius)
        return ModelStep(step, length, multipliers)
