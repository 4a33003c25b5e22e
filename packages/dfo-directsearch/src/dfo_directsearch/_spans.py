"""The length over which each variable is worth searching, and the size that it takes to do so."""

import numpy as np

from dfo_core.engine import Array, Problem

# Bounds that are more than so many sizes apart are nominal. An open variable spans a few sizes.
_WIDEST, _OPEN = 200.0, 6.0


def spans_of(problem: Problem, sizes: Array) -> Array:
    """The bounds' width, unless that is nominal."""
    return np.where(problem.widths <= _WIDEST * sizes, problem.widths, _OPEN * sizes)


def sizes_for(spans: Array) -> Array:
    """The variables' sizes in a run: above their scales, if those could not cross the `spans`."""
    return np.where(spans > _WIDEST, spans / _OPEN, 1.0)
