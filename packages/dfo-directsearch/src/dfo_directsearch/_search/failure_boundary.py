"""A plane between the points that gave values and those that gave none."""

import numpy as np

from dfo_core.engine import Array, Polyhedron, solve_qp

# Enough points to pin the plane down, and few enough for a curved edge to look flat.
_PER_VARIABLE = 4
# Where the plane stands, from the nearest good points (-1) to the nearest refused ones (1).
_PLACE = -0.7


def failure_plane(good: Array, refused: Array, radius: float) -> tuple[Array, float] | None:
    """The separating plane `normal @ u <= limit` of widest margin, for steps from a good point.

    Only the nearest points count, and fewer of them if no plane separates them.
    """
    size = good.shape[1]
    points = np.vstack([good, refused]) / radius
    sides = np.concatenate([-np.ones(len(good)), np.ones(len(refused))])
    order = np.argsort((points * points).sum(axis=1))
    weights, open_ = np.diag([*np.ones(size), 1e-4]), np.full(size + 1, np.inf)
    for count in (2 * _PER_VARIABLE * (size + 1), _PER_VARIABLE * (size + 1), 2 * (size + 1)):
        near = order[:count]
        if (sides[near] < 0).all():
            return None
        rows = sides[near, None] * np.column_stack([points[near], -np.ones(near.size)])
        limits = Polyhedron(-open_, open_, rows, np.ones(near.size), np.full(near.size, np.inf))
        if (solution := solve_qp(weights, np.zeros(size + 1), limits)) is not None:
            return solution[0][:size] / radius, float(solution[0][size] + _PLACE)
    return None
