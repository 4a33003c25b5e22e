"""The directions that keep the active constraints and bounds, to first order."""

import numpy as np
from scipy.linalg import qr, solve_triangular

from dfo_core._engine.success.probes import Probes
from dfo_core._numerics.arrays import Array

# Active constraints whose gradients differ by less than this share, or than the second multiple
# of their error, count as one.
_DEPENDENT, _OF_ERROR = 1e-7, 6.0


class OpenDirections:
    """Each direction moves one of the `variables`, and a few others to keep the constraints.

    Those others are chosen away from their bounds, so that a bound closes at most one side.
    """

    def __init__(self, probes: Probes) -> None:
        problem, x, steps = probes.problem, probes.centre.x, probes.steps
        free = np.flatnonzero(~probes.held)
        self.variables, self._size = free, x.size
        self._followers, self._following = free[:0], np.zeros((0, free.size))
        shares = np.where(np.minimum(x - problem.lower, problem.upper - x) < steps, 1e-3, 1)
        rows, errors = (probes.slopes * steps)[1:][probes.active], probes.errors[1:][probes.active]
        doubts = np.maximum(_DEPENDENT * np.abs(rows).max(axis=1), _OF_ERROR * errors)
        rows = rows[doubts > 0][:, free] / doubts[doubts > 0, None]
        if rows.size:
            _, strengths, normals = np.linalg.svd(rows, full_matrices=False)
            normals = normals[strengths > 1]
            if rank := len(normals):
                _, triangle, order = qr(normals * shares[free], mode="economic", pivoting=True)
                self._followers, self.variables = free[order[:rank]], free[order[rank:]]
                following = -solve_triangular(triangle[:, :rank], triangle[:, rank:])
                following[np.abs(following) < 1e-13] = 0.0
                weights = steps * shares
                self._following = (
                    following * weights[self._followers, None] / weights[self.variables]
                )

    def is_axis(self, k: int) -> bool:
        return not self._following[:, k].any()

    def step(self, moves: Array) -> Array:
        """The step in all variables, for these moves of the `variables`; or for each row."""
        step = np.zeros((*moves.shape[:-1], self._size))
        step[..., self.variables], step[..., self._followers] = moves, moves @ self._following.T
        return step

    def along(self, k: int, move: float = 1.0) -> Array:
        return self.step(move * np.eye(1, self.variables.size, k)[0])

    def reduce(self, gradient: Array) -> Array:
        """The slope along each direction."""
        slopes: Array = gradient[self.variables] + gradient[self._followers] @ self._following
        return slopes
