"""Leads a search for a start across an extreme barrier, beyond which there is no objective."""

import numpy as np

from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.oracle import Reading
from dfo_core._problem.variables import SearchSpace

# A step aims this multiple of the way to the barrier, so as to land inside it.
_BEYOND = 1.5


def is_beyond(reading: Reading, barriers: Mask | None) -> bool:
    """Whether a point has failed for its objective alone, where a barrier is violated."""
    if barriers is None or reading.failure is None or len(reading.blocks) < 2:
        return False
    ineq, eq = reading.blocks[-2:]
    is_whole = ineq is not None and eq is not None and ineq.size == barriers.size
    return bool(is_whole and np.asarray(ineq)[barriers].max() > 0)


class BarrierSteps:
    """Newton's steps on linear models of the entries of `Outputs.ineq` that `barriers` marks."""

    def __init__(self, space: SearchSpace, barriers: Mask) -> None:
        self._space, self._barriers = space, barriers
        self._xs: list[Array] = []
        self._values: list[Array] = []
        self._is_due = False

    def add(self, x: Array, reading: Reading) -> bool:
        """Take a point without an objective. Returns whether it lies beyond a barrier."""
        if not is_beyond(reading, self._barriers):
            return False
        self._xs.append(x)
        self._values.append(np.asarray(reading.blocks[-2])[self._barriers])
        return True

    def next_point(self) -> Array | None:
        """A scaled point at every other call, once the models have enough rows."""
        self._is_due, size = not self._is_due, self._space.start.size
        if not self._is_due or len(self._xs) <= size:
            return None
        xs, values = np.array(self._xs), np.array(self._values)
        best = int(np.maximum(values, 0).sum(axis=1).argmin())
        near = np.argsort(np.linalg.norm(xs - xs[best], axis=1))[: 3 * size + 3]
        slopes = np.linalg.lstsq(xs[near] - xs[best], values[near] - values[best])[0].T
        is_broken = values[best] > 0
        step = np.linalg.lstsq(slopes[is_broken], -_BEYOND * values[best, is_broken])[0]
        return self._space.clip(xs[best] + step) if np.isfinite(step).all() else None
