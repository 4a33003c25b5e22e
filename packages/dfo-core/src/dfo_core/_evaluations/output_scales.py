"""The units in which an algorithm sees the outputs and their tolerances."""

import math

import numpy as np

from dfo_core._engine.feasibility import default_tolerances
from dfo_core._engine.protocol import Point
from dfo_core._evaluations.goals import Goals
from dfo_core._numerics.arrays import Array

# A constraint whose size lies between these keeps the user's units.
_SMALL, _LARGE = 2.0**-4, 2.0**16


class OutputScales:
    """An algorithm sees the objective and the constraints times `factors`, all powers of two.

    `tolerances` are those of the `goals` in the same units. Unless the user has given them, they
    follow what the run measures.
    """

    def __init__(self, goals: Goals) -> None:
        self.goals, self._is_given = goals, goals.is_settled
        self.factors, self.tolerances = np.ones(1 + goals.tolerances.size), goals.tolerances.copy()
        self._objective, self._is_scaled = 1.0, False

    def point(self, x: Array, f: float, c: Array, violation: float, row: int | None) -> Point:
        """A point in the algorithm's units, from the user's values and their largest violation."""
        if (weights := self.goals.weights) is not None:
            violation = self.goals.form.violation(c * weights)
        c = c * self.factors[1:] if self._is_scaled else c
        return Point(x, f * self._objective, c, violation, False, None, row)

    def normalize(self, sizes: Array) -> None:
        """Fit the factors to the outputs' typical changes in the present units, 0 where unknown."""
        sizes, factors = sizes / self.factors, self.factors.copy()
        for i, size in enumerate(sizes.tolist()):
            if 0 < size < math.inf:
                aim = 1.0 if i == 0 else min(max(size, _SMALL), _LARGE)
                exponent = min(max(math.frexp(size / aim)[1], -900), 900)
                factors[i] = 1.0 if i and aim == size else 2.0**-exponent
        self.factors, self._objective = factors, float(factors[0])
        self._is_scaled = bool((factors[1:] != 1).any())
        if not self.goals.is_settled:
            tolerances = default_tolerances(self.goals.tolerance, sizes[1:], terms=sizes[1:])
            self.goals = self.goals.settled(tolerances)
        self.tolerances[:] = self.goals.tolerances * factors[1:]

    def fit_tolerances(self, sizes: Array, errors: Array) -> None:
        """Tighten the tolerances of constraints of small `sizes`, and loosen them to `errors`."""
        if not self._is_given and sizes.size:
            factors, common = self.factors[1:], self.goals.tolerance
            tolerances = default_tolerances(common, sizes / factors, errors=errors / factors)
            self.settle(tolerances)

    def settle(self, tolerances: Array) -> None:
        """Take tolerances in the user's units."""
        self.goals = self.goals.settled(tolerances)
        self.tolerances[:] = self.goals.tolerances * self.factors[1:]
