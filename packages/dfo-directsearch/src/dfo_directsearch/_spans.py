"""The length over which each variable is worth searching, and the size that it takes to do so."""

import numpy as np

from dfo_core.engine import Array, Problem
from dfo_directsearch import _tuning as tuning


def spans_of(problem: Problem, sizes: Array) -> Array:
    """The bounds' width, unless that is nominal."""
    return np.where(
        problem.widths <= tuning.WIDEST_SPAN * sizes, problem.widths, tuning.OPEN_SPAN * sizes
    )


def box_spans(problem: Problem) -> Array:
    """The same before any step. A tiny start may stand for zero, so 1 counts as a size too."""
    is_boxed = spans_of(problem, 1 / problem.scale) == problem.widths
    if problem.grid is not None:
        is_boxed |= problem.grid.nominal
    return np.where(is_boxed, problem.widths, spans_of(problem, np.ones(problem.scale.size)))


def sizes_for(spans: Array) -> Array:
    """The variables' sizes in a run: above their scales, if those could not cross the `spans`."""
    return np.where(spans > tuning.WIDEST_SPAN, spans / tuning.OPEN_SPAN, 1.0)
