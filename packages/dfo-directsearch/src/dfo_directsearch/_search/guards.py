"""Room inside the constraints beyond which there is no objective."""

import numpy as np

from dfo_core.engine import Array, Mask, Polyhedron, Problem, Quadratics, solve_qp
from dfo_directsearch._recent_points import RecentPoints

# After a failure, a margin is at least this share of the step's effect on its constraint, and
# this many times what it was. From the last share on, the constraint is no longer to blame.
_FIRST_SHARE, _GROWTH, _LARGEST_SHARE = 0.02, 4.0, 0.3
_LEAST_SHARE = 1e-6
# A margin is this multiple of the last error of its model. A point beyond a kept constraint still
# gives that one's value, so less will do there.
_OF_ERROR, _OF_KEPT_ERROR = 2.0, 0.3


class Guards:
    """Steps aim at `c + margins <= 0`.

    The kept constraints are guarded. Many simulators also fail beyond a constraint, so after a
    failure next to one, all those are guarded that no point with values has violated.
    """

    def __init__(self, problem: Problem, recent: RecentPoints) -> None:
        self._problem, self._recent = problem, recent
        self._kept = problem.keep_feasible & ~problem.linear
        self._is_wary, self.margins = False, np.zeros(problem.start.c.size)

    @property
    def guarded(self) -> Mask:
        return self._kept | self._suspects if self._is_wary else self._kept

    @property
    def _suspects(self) -> Mask:
        problem = self._problem
        return (self._recent.highest <= 0) & ~problem.is_equality & ~problem.keep_feasible

    def explain_failure(self, expected: Array, effects: Array) -> bool:
        """Widen the margins if the `expected` constraints were nearly met, and say whether so.

        `effects` are the most that a step of that length changes them.
        """
        is_near = expected + self.margins > -_FIRST_SHARE * effects
        blamed = self._suspects & is_near & (self.margins < _LARGEST_SHARE * effects)
        if blamed.any():
            wider = np.maximum(_GROWTH * self.margins, _FIRST_SHARE * effects)
            self._is_wary, self.margins = True, np.where(blamed, wider, self.margins)
        return bool(blamed.any())

    def learn(self, misses: Array, effects: Array) -> None:
        """Fit the margins to the errors of the constraints' models at a point with values."""
        wary = np.maximum(_OF_ERROR * misses, _LEAST_SHARE * effects)
        needed = np.where(self._kept, _OF_KEPT_ERROR * misses, wary)
        self.margins = np.where(self.guarded, np.maximum(needed, 0.1 * self.margins), 0.0)

    def inside(self, models: Quadratics, axes: Array, u: Array) -> Array:
        """The nearest step to `axes @ u` that is well inside the guarded constraints."""
        guarded, length = self.guarded, float(np.linalg.norm(u))
        values, normals = models.values[1:][guarded], models.gradients[1:][guarded] @ axes
        room = -values - 0.1 * length * np.linalg.norm(normals, axis=1)
        box = np.full(u.size, length)
        region = Polyhedron(-box, box, normals, np.full(room.size, -np.inf), room)
        solution = solve_qp(np.eye(u.size), -u, region)
        return axes @ (u if solution is None else solution[0])
