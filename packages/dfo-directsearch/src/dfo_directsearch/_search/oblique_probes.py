"""Probes for a slope that no straight step can measure, because both of its sides fail.

That is the rule in a corner of the region that gives values. A step towards the working points
makes room for one in the unknown directions.
"""

import numpy as np

from dfo_core.engine import Array, Steps
from dfo_directsearch._recent_points import is_refused
from dfo_directsearch._run_state import RunState
from dfo_directsearch._search.region_shape import RegionShape

# The range of the unknown directions' share in a step.
_SHARES = (0.03, 0.7)
_TRIES_PER_VARIABLE = 2


class ObliqueProbes:
    def __init__(self, state: RunState, shape: RegionShape) -> None:
        self._state, self._shape, self._rng = state, shape, state.problem.rng

    def offset(self, x: Array, unknown: Array, distance: float) -> Array:
        """A step with a random mixture of the rows of `unknown`, given in the region's frame."""
        problem, axes = self._state.problem, self._shape.axes
        step = axes @ _unit(self._rng.normal(size=len(unknown)) @ unknown)
        ahead = x + distance * step
        step = np.where((ahead < problem.lower) | (ahead > problem.upper), -step, step)
        share = np.exp(self._rng.uniform(*np.log(_SHARES)))
        offset: Array = distance * (share * step + (1 - share) * axes @ self._inward(x))
        return offset

    def find_room(self, x: Array, unknown: Array, distance: float) -> Steps[Array]:
        """A point with values that has moved in the `unknown` directions, or else `x`."""
        state = self._state
        for _ in range(_TRIES_PER_VARIABLE * (x.size + 1)):
            ahead = state.polytope.nearest(x + self.offset(x, unknown, distance))
            if not is_refused(point := (yield from state.recent.evaluate(ahead))):
                return point.x
        return x

    def _inward(self, x: Array) -> Array:
        """The mean direction of the nearest points that gave values."""
        moves = (self._state.recent.x - x) @ self._shape.inverse.T
        lengths = np.linalg.norm(moves, axis=1)
        near = [k for k in np.argsort(lengths)[: 2 * x.size + 1] if lengths[k] > 0]
        return _unit((moves[near] / lengths[near, None]).sum(axis=0))


def _unit(vector: Array) -> Array:
    return vector / (np.linalg.norm(vector) or 1.0)
