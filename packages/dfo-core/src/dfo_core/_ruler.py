"""What counts as a long, a short and a negligible step for each variable."""

import numpy as np

from dfo_core._arrays import Array
from dfo_core._protocol import Point, Problem

# A unit is at least this share of the variable, so that differences over it survive rounding.
_FINEST_UNIT = 1e-6
_ROUNDING = 1e-15
# In a well-scaled variable, a step of `tol` bends the objective by at most this multiple of
# `tol ** 2` times its value.
_USUAL_BEND = 1e5
_REFINEMENT = 1e-3


class Ruler:
    """Measures steps against each variable's size, which a run may find to be off its scale."""

    def __init__(self, problem: Problem) -> None:
        self._start, self._tol = problem.start, problem.tol
        self._fineness = np.ones(problem.start.x.size)

    def sizes(self, x: Array) -> Array:
        """The length of a long step: 1, or more once the variable has travelled further."""
        return np.maximum(1.0, np.minimum(np.abs(x), np.abs(x - self._start.x)))

    def units(self, x: Array) -> Array:
        """The length to which difference steps and `tol` are relative."""
        return np.maximum(self._fineness * self.sizes(x), _FINEST_UNIT * np.abs(x))

    def resolution(self, x: Array) -> Array:
        """The step that meets the stopping test."""
        return np.maximum(self._tol * self.units(x), _ROUNDING * np.maximum(1.0, np.abs(x)))

    def is_negligible(self, x: Array, step: Array) -> bool:
        """Whether `step` meets the stopping test in every variable."""
        return bool((np.abs(step) <= self.resolution(x)).all())

    def refine(self, point: Point, curvatures: Array) -> bool:
        """Shrink the units in which the objective still bends over a negligible step.

        Such a variable has fallen far below its scale, or lives on a large offset, and a
        stopping test in its old unit means nothing. Returns whether any unit shrank.
        """
        value = max(abs(point.f), min(1.0, abs(self._start.f - point.f)))
        units = self.units(point.x)
        coarse = (np.abs(curvatures) * units**2 > _USUAL_BEND * value) & (value > 0)
        coarse &= (self._fineness > 2 * _FINEST_UNIT) & (units > _FINEST_UNIT * np.abs(point.x))
        self._fineness[coarse] *= _REFINEMENT
        return bool(coarse.any())
