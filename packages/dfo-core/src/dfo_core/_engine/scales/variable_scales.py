"""What counts as a long, a short and a negligible step for each variable."""

import math

import numpy as np

from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point
from dfo_core._numerics.arrays import Array, Mask

# A unit is at least this share of the variable, so that differences over it survive rounding.
_FINEST_UNIT = 1e-6
_ROUNDING, _EPSILON = 1e-15, 2.0**-52
# About the square root of the rounding error.
DIFFERENCE_STEP = 3e-8
# In a well-scaled variable, a step of `tol` bends the objective by at most this multiple of
# `tol ** 2` times its value.
_USUAL_BEND = 1e5
_REFINEMENT, _STRETCH = 1e-3, 4.0
_MOST_STRETCH = 300.0


class VariableScales:
    """Measures steps against each variable's size, which a run may find to be off its scale."""

    def __init__(self, problem: Problem) -> None:
        # Under a loose `tol` it is the test for success that ends a run early, not a short step.
        self._start, self._tol = problem.start, problem.finest_step or problem.tol
        self._fineness, self._least = np.ones((2, problem.start.x.size))
        self._most = np.minimum(np.maximum(1 / problem.scale, _MOST_STRETCH), problem.widths)
        self._finest = max(DIFFERENCE_STEP, problem.finest_step)
        self._value_size = problem.value_size
        self._known: tuple[Array, tuple[Array, Array, Array]] | None = None

    def sizes(self, x: Array) -> Array:
        """The length of a long step: 1, or more once the variable has travelled further."""
        return self._at(x)[0]

    def units(self, x: Array) -> Array:
        """The length to which difference steps and `tol` are relative."""
        return self._at(x)[1]

    def resolution(self, x: Array) -> Array:
        """The step that meets the stopping test."""
        return self._at(x)[2]

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        if self._known is None or self._known[0] is not x:
            magnitudes = np.abs(x)
            sizes = np.maximum(self._least, np.minimum(magnitudes, np.abs(x - self._start.x)))
            units = np.maximum(self._fineness * sizes, _FINEST_UNIT * magnitudes)
            resolution = np.maximum(self._tol * units, _ROUNDING * np.maximum(1.0, magnitudes))
            self._known = x, (sizes, units, resolution)
        return self._known[1]

    def stretch(self, which: Mask) -> bool:
        """Enlarge variables that have proved too small, as far as is plausible.

        Returns whether any grew.
        """
        which = which & (_STRETCH * self._least <= self._most)
        self._least[which] *= _STRETCH
        self._known = None
        return bool(which.any())

    def difference_steps(self, point: Point) -> Array:
        """Forward steps for exact values: longer where the objective is mostly a large constant."""
        change = max(abs(self._start.f - point.f), 1.0)
        share = math.sqrt(_EPSILON * min(abs(point.f), abs(self._start.f)) / change)
        return min(max(share, self._finest), 1e-2) * self.units(point.x)

    def is_negligible(self, x: Array, step: Array) -> bool:
        """Whether `step` meets the stopping test in every variable."""
        return bool((np.abs(step) <= self.resolution(x)).all())

    def refine(self, point: Point, curvatures: Array) -> bool:
        """Shrink the units in which the objective still bends over a negligible step.

        Such a variable has fallen far below its scale, or lives on a large offset, and a
        stopping test in its old unit means nothing. Returns whether any unit shrank.
        """
        value = max(abs(point.f), self._value_size(point.f))
        units = self.units(point.x)
        coarse = (np.abs(curvatures) * units**2 > _USUAL_BEND * value) & (value > 0)
        coarse &= (self._fineness > 2 * _FINEST_UNIT) & (units > _FINEST_UNIT * np.abs(point.x))
        self._fineness[coarse] *= _REFINEMENT
        self._known = None
        return bool(coarse.any())
