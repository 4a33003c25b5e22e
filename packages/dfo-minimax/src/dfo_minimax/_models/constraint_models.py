"""Quadratic models of the constraints on `x`, whose values cost nothing."""

import numpy as np

from dfo_core.engine import Array, Polyhedron, Quadratics, Steps, central_differences, solve_qp
from dfo_minimax._models.stencil import resolution
from dfo_minimax._values.design import Design
from dfo_minimax._values.design_pool import DesignPool

# The step of the central differences, in units. Over less, a change of slope is mostly rounding.
_DIFFERENCE = 1e-5
# An update of rank one is skipped where its denominator is below this share of its bound.
_SKIP = 1e-3
# The points of a stencil turn inward from a kept constraint by this angle.
_INWARD = 0.2


class ConstraintModels:
    """Slopes come from differences, and each Hessian from their changes, by the SR1 formula."""

    def __init__(self, pool: DesignPool) -> None:
        self._pool, self._design = pool, pool.best
        size, count = pool.unit.size, pool.problem.start.c.size
        self._slopes, self._hessians = np.zeros((count, size)), np.zeros((count, size, size))
        self._is_measured = False

    def at(self, design: Design) -> Steps[Quadratics]:
        """The models about `design`, for steps in the variables' units."""
        unit = self._pool.unit
        if design.c.size and not (self._is_measured and design is self._design):
            yield from self._measure(design)
        return Quadratics(design.c, self._slopes * unit, self._hessians * np.outer(unit, unit))

    def turn(self, steps: Array) -> Array:
        """The nearest steps from the last design that keep well within the kept constraints."""
        problem, unit, x = self._pool.problem, self._pool.unit, self._design.x
        if not (kept := problem.keep_feasible).any():
            return steps
        normals, turned = self._slopes[kept] * unit, steps.copy()
        lengths, open_ = np.linalg.norm(normals, axis=1), np.full(len(normals), -np.inf)
        below, above = (problem.lower - x) / unit, (problem.upper - x) / unit
        for i, step in enumerate(steps):
            room = -self._design.c[kept] - _INWARD * lengths * np.linalg.norm(step)
            if step.any() and (normals @ step > room).any():
                region = Polyhedron(below, above, normals, open_, room)
                found = solve_qp(np.eye(x.size), -step, region)
                if found is not None:
                    growth = float(np.linalg.norm(found[0]) / np.linalg.norm(step))
                    turned[i] = found[0] / max(growth, 1.0)
        return turned

    def _measure(self, design: Design) -> Steps[None]:
        problem, unit = self._pool.problem, self._pool.unit
        assert design.point is not None
        slopes = np.zeros(self._slopes.shape)
        if not problem.linear.all():
            steps = max(_DIFFERENCE, 1e3 * resolution(design.x, unit)) * unit
            found, bends = yield from central_differences(problem, design.point, steps)
            # Where all differences fail, the last model knows more than a slope of zero.
            expected = self._slopes + self._hessians @ (design.x - self._design.x)
            slopes = np.where(np.isfinite(found[1:]), found[1:], expected)
            if self._is_measured:
                self._update((design.x - self._design.x) / unit, (slopes - self._slopes) * unit)
            else:
                bends = np.nan_to_num(bends[1:], posinf=0.0, neginf=0.0)
                self._hessians = bends[:, :, None] * np.eye(unit.size)
        slopes[problem.linear], self._hessians[problem.linear] = problem.linear_jacobian(), 0.0
        self._design, self._slopes, self._is_measured = design, slopes, True

    def _update(self, step: Array, changes: Array) -> None:
        units, length = np.outer(self._pool.unit, self._pool.unit), np.linalg.norm(step)
        misses = changes - (self._hessians * units) @ step
        along = misses @ step
        is_clear = np.abs(along) > _SKIP * np.linalg.norm(misses, axis=1) * length
        for i in np.flatnonzero(is_clear & (length > _DIFFERENCE)):
            self._hessians[i] += np.outer(misses[i], misses[i]) / along[i] / units
