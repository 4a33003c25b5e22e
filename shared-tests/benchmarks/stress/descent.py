"""A search of the true functions for lower points near a given one, in natural variables.

It samples the neighbourhood, which exposes saddles and maxima, and
descends by SLSQP with the true gradients. These rules keep it fair:

- The lower point is as feasible as the returned one, and keeps as far from an inequality, up to
  `10 h`. Where constraints touch in a single point, no lower point is sought.
- Descent may follow the edge of a failing region, or step over cells of side 0.02 or less. A gain
  that lies beyond a larger cell, or beyond the ridge around a true local minimum, is neutral.
- On a plateau, the search also follows the straight line to the bottom, however far that is.
- A constant objective without constraints is neutral, since no value ever changes.
"""

import numpy as np
from scipy.optimize import minimize

from benchmarks.stress.constraints import Rows

# Cells of junk from this size up are obstacles. A solver is expected to step over smaller ones.
_OBSTACLE = 0.1
# Room for the search's own error in a constraint.
_SLACK = 1e-9
_SAMPLES, _PROJECTIONS, _PATH_POINTS = 120, 6, 40


class Neighbourhood:
    """The points within the bounds, before any wall of junk, and as feasible as `z`.

    A point may violate a constraint as much as `z` does. It keeps the distance that `z` has from an
    inequality, up to the `margins`: what noise hides of a constraint then gives it no advantage.
    """

    def __init__(self, call, z, margins):
        self._call, self._z, case = call, z, call.case
        self._value = call.true_objective(z)
        self._bounds = case.to_natural(case.lower), case.to_natural(case.upper)
        rows = [spoiler.wall for spoiler in call.spoilers if spoiler.wall is not None]
        rows = [wall.through(z, wall(z) + 4 * _SLACK) for wall in rows]
        for row, margin in zip(case.rows, margins, strict=True):
            if row.is_equality:
                rows += [row.through(z), row.opposite().through(z)]
            else:
                rows.append(row.through(z, min(row(z) + margin, 0)))
        self._rows = Rows(rows, z.size)
        self._patches = [spoiler for spoiler in call.spoilers if spoiler.cell]
        self._obstacles = [spoiler for spoiler in self._patches if spoiler.cell >= _OBSTACLE]

    def lower_points(self, radius):
        """Pairs of a gain and a point, best first, within `radius` in each variable."""
        z, rng = self._z, np.random.default_rng(0)
        box = np.clip(z + np.array([[-radius], [radius]]), *self._bounds)
        lengths = radius * np.resize([1, 1, 0.3, 0.03], (_SAMPLES, 1))
        samples = self._project(z + lengths * rng.uniform(-1, 1, (_SAMPLES, z.size)), box)
        merits = self._call.true_objective(samples) + 100 * self._excess(samples)
        # A sample leads away from a saddle or a maximum, where the gradient cannot.
        ends = [self._descend(start, box, radius) for start in (z, samples[np.argmin(merits)])]
        # Within its own cell, the descent follows the edges of the failing ones.
        ends += [self._descend(z, np.clip(s.cell_around(z), *box), radius) for s in self._obstacles]
        points = [samples, self._project(np.array(ends), box)]
        if self._patches:
            points += [self._project(self._path(end), box) for end in ends]
        return self._ranked(np.vstack(points))

    def lower_points_towards(self, goal):
        """The same along a straight line, as far as it stays feasible."""
        path = self._path(goal)
        return self._ranked(path[np.logical_and.accumulate(self._excess(path) <= 3 * _SLACK)])

    def is_junk(self, point):
        return any(spoiler.covers(point) for spoiler in self._patches)

    def is_obstructed(self, point):
        return any(s.covers(step) for s in self._obstacles for step in self._path(point))

    def _path(self, goal):
        return np.linspace(self._z, goal, _PATH_POINTS + 1)[1:]

    def _excess(self, points):
        return self._rows(points).max(axis=-1, initial=0.0)

    def _ranked(self, points):
        gains = self._value - self._call.true_objective(points)
        is_lower = (gains > 0) & (self._excess(points) <= 3 * _SLACK)
        return [(gains[i], points[i]) for i in np.argsort(-gains) if is_lower[i]]

    def _project(self, points, box):
        """Gauss-Newton steps onto the violated constraints, in the variables that can follow."""
        points = np.clip(points, *box)
        for _ in range(_PROJECTIONS):
            excess = np.maximum(self._rows(points), 0)
            if not (excess > 2 * _SLACK).any():
                break
            slopes = self._rows.gradients(points) * (excess > 0)[..., None]
            pull = (excess[..., None] * slopes).sum(axis=1)
            is_free = np.where(pull > 0, points > box[0], points < box[1])
            slopes = slopes * is_free[:, None]
            normal = slopes.transpose(0, 2, 1) @ slopes
            damping = 1e-10 * (1 + np.trace(normal, axis1=1, axis2=2))[:, None, None]
            normal += damping * np.eye(self._z.size)
            steps = np.linalg.solve(normal, (pull * is_free)[..., None])[..., 0]
            points = np.clip(points - steps, *box)
        return points

    def _descend(self, start, box, radius):
        """SLSQP on the step over `radius`. Its last variable is the change of the worst case."""
        call, z, rows = self._call, self._z, self._rows
        objective, tilts = call.case.objective, call.scenarios @ call.tilt
        levels = tilts @ z + call.scenarios @ call.lift
        levels = (levels - levels.max()) / radius
        value, scale = objective(z), max(1, np.linalg.norm(objective.gradient(start)))
        worst_case_rows = np.column_stack([-tilts, np.ones(len(tilts))])

        def point(v):
            return z + radius * v[:-1]

        def room(v):
            return np.append((_SLACK - rows(point(v))) / radius, worst_case_rows @ v - levels)

        def room_slopes(v):
            slopes = rows.gradients(point(v))
            return np.vstack([np.column_stack([-slopes, np.zeros(len(slopes))]), worst_case_rows])

        step = (start - z) / radius
        found = minimize(
            lambda v: ((objective(point(v)) - value) / radius + v[-1]) / scale,
            np.append(step, (levels + tilts @ step).max()),
            jac=lambda v: np.append(objective.gradient(point(v)), 1) / scale,
            method="SLSQP",
            bounds=[*((box - z) / radius).T, (None, None)],
            constraints={"type": "ineq", "fun": room, "jac": room_slopes},
            options={"maxiter": 40, "ftol": 1e-10},
        )
        return point(found.x) if np.isfinite(found.x).all() else start
