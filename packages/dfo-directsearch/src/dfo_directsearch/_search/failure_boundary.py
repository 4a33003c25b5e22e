"""Planes between the points that gave values and those that gave none."""

import numpy as np

from dfo_core.engine import Array, Polyhedron, solve_qp
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._recent_points import RecentPoints
from dfo_directsearch._search.region_shape import RegionShape


class FailureBoundary:
    """The `planes` that keep steps from refused points."""

    def __init__(self, recent: RecentPoints, shape: RegionShape) -> None:
        self._recent, self._shape = recent, shape
        self._steps_left = 0
        self.planes: tuple[Array, Array] | None = None

    @property
    def is_near(self) -> bool:
        return self._steps_left > 0

    def heed_known(self, x: Array, radius: float) -> None:
        """Begin with caution if a point within `radius` of `x` is known to give no values."""
        inverse = self._shape.inverse
        if any(np.linalg.norm(inverse @ (at - x)) < radius for at, _ in self._recent.refused):
            self._steps_left = tuning.CAUTIOUS_STEPS

    def note_refusal(self) -> None:
        self._steps_left = tuning.CAUTIOUS_STEPS

    def refit(self, x: Array, radius: float) -> None:
        """Fit the planes anew, once for each step from `x`."""
        self.planes = None
        if self.is_near:
            self._steps_left -= 1
            refused, causes = map(np.array, zip(*self._recent.refused, strict=True))
            good, refused = ((xs - x) @ self._shape.inverse.T for xs in (self._recent.x, refused))
            self.planes = failure_planes(good, refused, causes, radius)

    def excess(self, step: Array) -> float:
        """How far `step` leads beyond the planes."""
        if self.planes is None:
            return 0.0
        normals, limits = self.planes
        return float((normals @ self._shape.inverse @ step - limits).max(initial=0.0))


def failure_planes(
    good: Array, refused: Array, causes: Array, radius: float
) -> tuple[Array, Array]:
    """`normals @ u <= limits`, for steps from a good point.

    Each plane cuts off the nearest refused point that is left, and as many more of the same cause
    as it can. One that lies among the good points failed by chance, and gets none.
    """
    size = good.shape[1]
    good, refused = good / radius, refused / radius
    lengths = np.sort(np.linalg.norm(np.vstack([good, refused]), axis=1))
    reach = lengths[: tuning.MODEL_POINTS * (size + 1)][-1]
    good, distances = good[np.linalg.norm(good, axis=1) <= reach], np.linalg.norm(refused, axis=1)
    left = np.array([k for k in np.argsort(distances) if distances[k] <= reach], int)
    planes = []
    for _ in range(tuning.MOST_PLANES):
        if not left.size:
            break
        alike, plane = left[causes[left] == causes[left[0]]], None
        alike = alike[np.argsort(-refused[alike] @ refused[left[0]] / distances[alike])]
        while alike.size and (plane := _separate(good, refused[alike])) is None:
            alike = alike[: alike.size // 2]
        if plane is not None:
            planes.append(plane)
            left = left[
                (refused[left] @ plane[:-1] < plane[-1]) | (causes[left] != causes[left[0]])
            ]
        else:
            left = left[1:]
    rows = np.reshape(planes, (-1, size + 1))
    return rows[:, :-1] / radius, rows[:, -1] + tuning.PLANE_PLACE


def _separate(good: Array, refused: Array) -> Array | None:
    """The normal and the offset of the plane with the widest margin."""
    points, size = np.vstack([good, refused]), good.shape[1]
    sides = np.concatenate([-np.ones(len(good)), np.ones(len(refused))])
    rows = sides[:, None] * np.column_stack([points, -np.ones(sides.size)])
    weights, open_ = np.diag([*np.ones(size), 1e-4]), np.full(size + 1, np.inf)
    limits = Polyhedron(-open_, open_, rows, np.ones(sides.size), np.full(sides.size, np.inf))
    solution = solve_qp(weights, np.zeros(size + 1), limits)
    return None if solution is None else solution[0]
