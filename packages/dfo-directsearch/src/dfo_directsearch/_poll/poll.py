"""The poll: directions that conform to the kept constraints, the most promising first."""

import math

import numpy as np

from dfo_core.engine import Array, Point, Steps
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._poll import cone
from dfo_directsearch._run_state import RunState

# A cone with more edges than this many per variable is sampled instead.
_EDGES_PER_VARIABLE = 20
# A step that the boundary cuts to less than this share is not worth an evaluation.
_SHORTEST = 1e-6
# ε of the thesis: within this distance a constraint shapes the directions.
_PAPER_DISTANCE = 1e-5


class Poll:
    def __init__(self, state: RunState) -> None:
        self._state, self._rng = state, state.problem.rng
        self._polytope, self._recent = state.polytope, state.recent
        self._merit, self._count = state.merit, 0
        size = state.problem.start.x.size
        diagonal = np.full((int(size > 1), size), 1 / math.sqrt(size))
        self._standard = np.vstack([diagonal, -diagonal, np.eye(size), -np.eye(size)])
        self._cone: tuple[bytes, Array | None] = (b"?", None)

    def directions(self, x: Array, distance: float) -> Array:
        """Unit rows that generate the cone of the constraints within `distance` of `x`."""
        if self._polytope.is_box:
            return self._standard
        basis = self._polytope.basis
        normals = self._polytope.near_normals(x, distance) @ basis
        if not normals.size and not self._polytope.planes.size:
            return self._standard
        if normals.tobytes() != self._cone[0]:
            most = _EDGES_PER_VARIABLE * (x.size + 1)
            self._cone = normals.tobytes(), cone.generators(normals, most)
        edges = self._cone[1]
        if edges is None:
            edges = cone.project(normals, self._rng.normal(size=(4 * x.size, basis.shape[1])))
        # The normals lead onto the faces that are near but not yet met.
        return np.vstack([edges, cone.project(normals[:0], normals)]) @ basis.T

    def _rotated(self, x: Array, distance: float) -> Array:
        """A random orthogonal set and its opposite, which finds descent along a kink in time."""
        basis = self._polytope.basis
        frame = np.linalg.qr(self._rng.normal(size=(basis.shape[1],) * 2))[0]
        normals = self._polytope.near_normals(x, distance) @ basis
        return cone.project(normals, np.vstack([frame, -frame])) @ basis.T

    def lengths(self, x: Array, step: float) -> Array:
        """The step in each variable. It grows with a variable, as far as the cones allow."""
        if self._state.parameters.paper:
            return np.full(x.size, step)
        sizes = self._state.scales.sizes(x)
        return step * (sizes if self._polytope.is_box else np.full(x.size, sizes.max()))

    def run(
        self, point: Point, step: float, decrease: float, is_rough: bool
    ) -> Steps[Point | None]:
        """The best of the first batch at distance `step` that lowers the merit by `decrease`.

        On a rough problem the steps are shorter, and every other poll has new directions.
        """
        lengths = self.lengths(point.x, step) * (tuning.ROUGH_POLL if is_rough else 1.0)
        distance = float(lengths.max())
        if self._state.parameters.paper:
            distance = min(distance, _PAPER_DISTANCE)
        self._count += 1
        directions = self._rotated if is_rough and self._count % 2 else self.directions
        return (yield from self._try(point, lengths * directions(point.x, distance), decrease))

    def _try(self, point: Point, moves: Array, decrease: float) -> Steps[Point | None]:
        start = self._merit(point)
        lengths = np.linalg.norm(moves, axis=1)
        shares = np.minimum(self._polytope.room(point.x, moves / lengths[:, None]) / lengths, 1.0)
        if self._state.parameters.paper:
            shares[shares < 1 - 1e-12] = 0.0
        # Just past a bound that cuts a move short, so that clipping lands on it exactly.
        moves = (moves * np.where(shares < 1, shares * (1 + 1e-12), 1.0)[:, None])[
            shares > _SHORTEST
        ]
        ascent = self._simplex_gradient(point, start)
        moves = moves[np.argsort(moves @ ascent / np.linalg.norm(moves, axis=1), kind="stable")]
        count = self._state.points_at_once
        for first in range(0, len(moves), count):
            xs = [self._polytope.nearest(point.x + move) for move in moves[first : first + count]]
            if not self._state.parameters.paper:
                sizes, most = self.lengths(point.x, 1.0), max(3, point.x.size // 2)
                xs = [x for x in xs if not self._recent.is_doomed(x, sizes, most)]
            best = min((yield from self._recent.evaluate_all(xs)), key=self._merit, default=point)
            if is_sufficient(start - self._merit(best), decrease):
                return best
        return None

    def _simplex_gradient(self, point: Point, start: float) -> Array:
        """The merit's slope by least squares on the nearest points at which it is finite."""
        steps, values = self._recent.x - point.x, self._recent.values
        distances = np.linalg.norm(steps, axis=1)
        slopes = (self._merit.of(values[:, 0], values[:, 1:]) - start) / distances
        usable = np.flatnonzero(np.isfinite(slopes))
        near = usable[np.argsort(distances[usable])[: 2 * point.x.size]]
        if not near.size:
            return np.zeros(point.x.size)
        directions = steps[near] / distances[near, None]
        gradient: Array = np.linalg.lstsq(directions, slopes[near], rcond=1e-8)[0]
        return gradient


def is_sufficient(gain: float, decrease: float) -> bool:
    return gain > 0 and gain >= decrease
