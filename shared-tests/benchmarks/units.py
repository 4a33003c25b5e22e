"""The Units protocol: a problem in other units, and from other origins."""

import zlib

import numpy as np

LARGEST_EXPONENT = 10
# Of the variables whose origin moves: their share, and the distance over `max(1, |x0|)`.
MOVED_SHARE, ORIGIN_DISTANCE = 1 / 3, 256
OBJECTIVE_DECADES = 6


class Units:
    """The solver sees `scales * (x + shifts)`, and the objective times `factor`."""

    def __init__(self, case, seed=None):
        # The last entry keeps these draws apart from those of a perturbed start.
        rng = np.random.default_rng([seed or 0, zlib.crc32(case.name.encode()), 1])
        self._case, size = case, case.x0.size
        self.scales = 2.0 ** rng.integers(-LARGEST_EXPONENT, LARGEST_EXPONENT + 1, size)
        # The count is rounded at random, so that its mean is the share for any size.
        is_moved = rng.permutation(size) < int(MOVED_SHARE * size + rng.random())
        self.shifts = is_moved * ORIGIN_DISTANCE * np.maximum(1, np.abs(case.x0))
        self.factor = 10 ** rng.uniform(-OBJECTIVE_DECADES, OBJECTIVE_DECADES)
        self.x0, self.lower, self.upper = map(self.to_solver, (case.x0, case.lower, case.upper))

    def to_solver(self, x):
        return self.scales * (x + self.shifts)

    def to_problem(self, y):
        """A shift rounds, but the start and the bounds map exactly, and so does being inside."""
        case, x = self._case, y / self.scales - self.shifts
        is_inside = (self.lower <= y) & (y <= self.upper)
        x = np.where(is_inside, np.clip(x, case.lower, case.upper), x)
        landmarks = [y == self.x0, y == self.lower, y == self.upper]
        return np.select(landmarks, [case.x0, case.lower, case.upper], x)
