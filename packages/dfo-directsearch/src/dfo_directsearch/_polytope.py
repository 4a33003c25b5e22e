"""The region that no point may leave: the bounds, and linear constraints that are kept."""

import numpy as np
from scipy.linalg import null_space

from dfo_core.engine import Array, Polyhedron, Problem, solve_grid_qp, solve_qp

# Points stay this far inside an inequality, relative to its terms, so that it also holds in the
# user's own arithmetic.
_MARGIN = 1e-14


class Polytope:
    """`lower <= x <= upper`, `normals @ x <= limits` and `planes @ x == levels`, in unit rows."""

    def __init__(self, problem: Problem) -> None:
        self._problem, start = problem, problem.start
        kept = problem.keep_feasible[problem.linear]
        rows = problem.linear_jacobian()[kept] if kept.any() else np.empty((0, start.x.size))
        index = np.flatnonzero(problem.linear)[kept]
        lengths = np.linalg.norm(rows, axis=1)
        sides = (rows @ start.x - start.c[index]) / lengths
        rows = rows / lengths[:, None]
        ineq, eq = (lengths > 0) & ~problem.pinned[index], (lengths > 0) & problem.pinned[index]
        self.normals, self.limits = rows[ineq], sides[ineq]
        self.planes, self.levels = rows[eq], sides[eq]
        self.is_box = not (ineq.any() or eq.any())
        # Orthonormal directions that keep the equalities.
        self.basis: Array = null_space(self.planes, 1e-12) if eq.any() else np.eye(start.x.size)

    def nearest(self, x: Array) -> Array:
        """The point of the region that is nearest to `x`, on the grid if there is one."""
        grid, x = self._problem.grid, self._project(x)
        if grid is None:
            return x
        if self.is_box:
            return grid.nearest(x)
        found = solve_grid_qp(np.eye(x.size), np.zeros(x.size), self._steps_from(x, 0.0), grid, x)
        return grid.nearest(x) if found is None else found

    def _steps_from(self, x: Array, margins: Array | float) -> Polyhedron:
        room, off = self.limits - margins - self.normals @ x, self.levels - self.planes @ x
        slack = np.full(off.size, _MARGIN * np.abs(x).sum())
        return Polyhedron(
            self._problem.lower - x,
            self._problem.upper - x,
            np.vstack([self.normals, self.planes]),
            np.concatenate([np.full(room.size, -np.inf), off - slack / 4]),
            np.concatenate([room, off + slack / 4]),
        )

    def _project(self, x: Array) -> Array:
        lower, upper = self._problem.lower, self._problem.upper
        clipped = np.where(x < lower + _MARGIN, lower, np.where(x > upper - _MARGIN, upper, x))
        if self.is_box:
            return clipped
        margins = _MARGIN * (np.abs(self.normals) @ np.abs(x) + np.abs(self.limits))
        drift = np.abs(self.planes @ clipped - self.levels) > _MARGIN * np.abs(x).sum()
        if not drift.any() and (self.normals @ clipped <= self.limits - margins / 2).all():
            return clipped
        # The second round mends the first one's rounding. The third is for a region so flat that
        # it has no room for the margins.
        for share in (1.0, 1.0, 0.0):
            region = self._steps_from(x, share * margins)
            if (solution := solve_qp(np.eye(x.size), np.zeros(x.size), region)) is not None:
                x = self._problem.move(x, solution[0])
        return x

    def near_normals(self, x: Array, distance: float) -> Array:
        """The outward normals of the inequalities and bounds within `distance` of `x`."""
        identity = np.eye(x.size)
        return np.vstack(
            [
                self.normals[self.limits - self.normals @ x <= distance],
                identity[self._problem.upper - x <= distance],
                -identity[x - self._problem.lower <= distance],
            ]
        )

    def room(self, x: Array, directions: Array) -> Array:
        """How far each row of `directions` leads from `x` before it leaves the region."""
        rates = np.hstack([directions @ self.normals.T, directions, -directions])
        gaps = [self.limits - self.normals @ x, self._problem.upper - x, x - self._problem.lower]
        # A direction along a face has a rate of mere rounding; `nearest` takes care of that.
        lengths = np.where(rates > 1e-10, np.maximum(np.concatenate(gaps), 0.0) / rates, np.inf)
        room: Array = lengths.min(axis=1)
        return room
