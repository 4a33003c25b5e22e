"""The rules for "feasible" and "better", which goals, algorithms and reports all use."""

import math
from typing import TypeVar

import numpy as np

from dfo_core._numerics.arrays import Array

T = TypeVar("T", float, Array)

# A default tolerance is at most this share of a constraint's size, unless its error is larger.
_OF_SIZE = 3e-6
# A constraint is taken to be exact to this share of the terms that it adds up.
_ROUNDING = 2e-14


def excess(violation: T, tolerance: float) -> T:
    """The violation, or zero where the tolerance allows it."""
    return violation * (violation > tolerance)


def rank(f: float, violation: float, tolerance: float) -> tuple[float, float]:
    """A key that orders points: feasible first, then lowest. One without a value comes last."""
    return (excess(violation, tolerance), f) if f < math.inf else (math.inf, math.inf)


def default_tolerances(
    tolerance: float, sizes: Array, terms: Array | float = 0.0, errors: Array | float = 0.0
) -> Array:
    """Each constraint's tolerance, where the user gives none.

    `tolerance` is tightened for a constraint whose size is small and not zero. It is loosened to
    the constraint's error, and to the rounding of a sum of `terms` of that size.
    """
    tight = np.where(sizes > 0, np.minimum(tolerance, _OF_SIZE * sizes), tolerance)
    loose = np.fmax(errors, _ROUNDING * terms)
    return np.fmax(tight, np.where(loose < math.inf, loose, 0.0))
