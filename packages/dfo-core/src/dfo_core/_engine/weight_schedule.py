"""Lowering the merit function's weights earlier than the published rule does."""

from dataclasses import replace

import numpy as np

from dfo_core._engine.merit import Merit
from dfo_core._engine.protocol import Point
from dfo_core._numerics.arrays import Array

# The weights fall early only to this share of their first values. From there on the published
# rule governs, which the convergence theorems need.
_FLOOR = 1e-14
# At a solution the penalty should leave this share of the violation that the user allows.
_VIOLATION_LEFT = 0.01


class WeightSchedule:
    """Lowers a `Merit`'s weights early, down to a floor.

    The published rule waits until the step is about the weight's square, which caps the accuracy
    within any practical budget.
    """

    def __init__(self, merit: Merit, feasibility_tol: float) -> None:
        self._merit, self._first, self._tolerance = merit, replace(merit), feasibility_tol
        self._share = 1.0

    def keep_pace(self, share: float) -> bool:
        """Lower both weights to `share` of their first values, if that is a real fall."""
        if share > self._share / 2:
            return False
        self._share = share
        self._lower(share * self._first.barrier_weight, share * self._first.penalty_width)
        return True

    def centre_on(self, solution: Point, multipliers: Array) -> None:
        """Choose weights at which the merit is least near `solution`."""
        inside = np.flatnonzero(self._merit.barrier)
        products = -solution.c[inside] * multipliers[inside]
        largest = np.abs(multipliers).max(initial=1e-100)
        width = 2 * _VIOLATION_LEFT * self._tolerance / largest
        self._lower(products.sum() / max(inside.size, 1), width)

    def make_room(self, old: Point, new: Point) -> None:
        """Lower the weights until the merit prefers `new`, if it does so above the floor."""
        merit = self._merit
        before = merit.barrier_weight, merit.penalty_width
        harder = 0.1 if new.violation < old.violation else 1.0
        while merit(new) > merit(old):
            if not self._lower(0.1 * merit.barrier_weight, harder * merit.penalty_width):
                merit.barrier_weight, merit.penalty_width = before
                return

    def _lower(self, barrier_weight: float, penalty_width: float) -> bool:
        merit, first = self._merit, self._first
        before = merit.barrier_weight, merit.penalty_width
        merit.barrier_weight = min(before[0], max(barrier_weight, _FLOOR * first.barrier_weight))
        merit.penalty_width = min(before[1], max(penalty_width, _FLOOR * first.penalty_width))
        return before != (merit.barrier_weight, merit.penalty_width)
