"""The units in which an algorithm sees the outputs, and each constraint's tolerance."""

import math

import numpy as np

from dfo_core._engine.protocol import Point
from dfo_core._numerics.arrays import Array
from dfo_core._problem.normal_form import NormalForm

# A constraint whose size lies between these keeps the user's units.
_SMALL, _LARGE = 2.0**-4, 2.0**16
# The default tolerance is at most this share of a constraint's size, unless its error is larger.
_OF_SIZE = 3e-6
# A constraint is taken to be exact to this share of its size.
_ROUNDING = 2e-14


class OutputScales:
    """An algorithm sees the objective and the constraints times `factors`, all powers of two.

    `tolerances` are in the same units. Unless `is_given`, they follow what the run measures.
    """

    def __init__(self, form: NormalForm, feasibility_tol: float, is_given: bool) -> None:
        self._form, self._tolerance, self._is_given = form, feasibility_tol, is_given
        count = form.n_ineq + form.n_eq
        self.factors, self.tolerances = np.ones(1 + count), np.full(count, feasibility_tol)
        self._is_fitted = False
        self._objective, self._is_scaled = 1.0, False
        self._weights: Array | None = None

    def point(self, x: Array, f: float, c: Array, violation: float) -> Point:
        """From the user's values, and their largest violation."""
        if self._weights is not None:
            violation = self._form.violation(c * self._weights)
        return Point(
            x, f * self._objective, c * self.factors[1:] if self._is_scaled else c, violation
        )

    def normalize(self, sizes: Array) -> None:
        """`sizes` are the outputs' typical changes, in the present units; zero where unknown."""
        sizes, factors = sizes / self.factors, self.factors.copy()
        for i, size in enumerate(sizes.tolist()):
            if 0 < size < math.inf:
                aim = 1.0 if i == 0 else min(max(size, _SMALL), _LARGE)
                exponent = min(max(math.frexp(size / aim)[1], -900), 900)
                factors[i] = 1.0 if i and aim == size else 2.0**-exponent
        self.tolerances *= factors[1:] / self.factors[1:]
        self.factors, self._objective = factors, float(factors[0])
        self._is_scaled = bool((factors[1:] != 1).any())
        if not self._is_fitted:
            self.fit_tolerances(sizes[1:] * factors[1:], _ROUNDING * sizes[1:] * factors[1:])

    def fit_tolerances(self, sizes: Array, errors: Array) -> None:
        """Tighten them for constraints of small `sizes`, and loosen them to the `errors`."""
        if self._is_given or not sizes.size:
            return
        factors = self.factors[1:]
        sizes, self._is_fitted = sizes / factors, True
        tight = np.where(sizes > 0, np.minimum(self._tolerance, _OF_SIZE * sizes), self._tolerance)
        tolerances = np.fmax(tight, np.where(errors < math.inf, errors / factors, 0.0))
        self.tolerances[:] = tolerances * factors
        is_plain = (tolerances == self._tolerance).all()
        self._weights = None if is_plain else self._tolerance / tolerances
