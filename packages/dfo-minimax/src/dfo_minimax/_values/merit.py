"""What designs are compared by: the worst objective, plus a price for each worst violation."""

import numpy as np

from dfo_core.engine import Array, Mask, Problem, default_tolerances
from dfo_minimax._values.design import Design

# A price is kept above its multiplier by the first factor. After a pass it falls by at most the
# second, and rises by that if its violation has grown.
_ABOVE, _CHANGE = 2.0, 4.0
# The range of a price, in multiples of the objective's size over the constraint's.
_CHEAPEST, _DEAREST = 1e-3, 1e8
# An inequality is approached to this many times the error that the stopping test leaves in it.
_MARGIN = 3.0
# Kept constraints have a margin of this share of their size, for the error of their models.
_KEPT_MARGIN = 1e-10


class Merit:
    """An exact penalty function. Without constraints it is the worst value.

    The arrays have an entry for each of `Outputs.ineq`, then for each constraint on `x`. A size is
    how much a function changes over a unit of `x`. The steps aim `margins` inside the limits.
    """

    def __init__(self, problem: Problem, robust_count: int, is_tolerance_given: bool) -> None:
        self.robust_count, none = robust_count, np.zeros(robust_count, bool)
        self.is_equality = np.append(none, problem.is_equality)
        self.is_kept = np.append(none, problem.keep_feasible)
        self.count = self.is_kept.size
        self._tolerance, self._is_given = problem.feasibility_tol, is_tolerance_given
        self.tolerances = np.full(self.count, self._tolerance)
        self.objective_size, self.sizes = 1.0, np.ones(self.count)
        self.prices, self.margins, self.multipliers = np.zeros((3, self.count))

    def __call__(self, design: Design) -> float:
        if not self.count or design.worst == -np.inf:
            return design.outputs[0].worst
        return design.outputs[0].worst + float(self.prices @ self.excess(self.values(design)))

    def values(self, design: Design) -> Array:
        """The worst value found of each constraint."""
        return np.append([other.worst for other in design.outputs[1:]], design.c)

    def excess(self, values: Array) -> Array:
        """How far each constraint is from where the steps aim."""
        return np.where(self.is_equality, np.abs(values), np.maximum(values + self.margins, 0.0))

    def violations(self, design: Design) -> Array:
        values = self.values(design)
        return np.where(self.is_equality, np.abs(values), np.maximum(values, 0.0))

    def is_feasible(self, design: Design) -> bool:
        return not self.count or bool((self.violations(design) <= self.tolerances).all())

    def price(self, output: int) -> float:
        return float(self.prices[output - 1]) if output else 1.0

    @property
    def usual_prices(self) -> Array:
        """The prices at which each constraint changes as much as the objective does."""
        return self.objective_size / self.sizes

    def change(self, design: Design, centre: Design, u: Array) -> float:
        """The largest change of any function in the scenario `u`, at the usual prices."""
        changes = np.abs(design.all_values(u) - centre.all_values(u))
        return float((changes * np.append(1.0, self.usual_prices)).max())

    def measure(self, sizes: Array, terms: Array) -> None:
        """Take note of the objective's size, then the constraints'; zero where one is unknown.

        `terms` are the sizes of the numbers that are added up in each, which set its rounding.
        """
        is_known = (sizes > 0) & (sizes < np.inf)
        self.objective_size = float(sizes[0]) if is_known[0] else self.objective_size
        self.sizes = np.where(is_known[1:], sizes[1:], self.sizes)
        self.prices = np.where(self.prices > 0, self.prices, _ABOVE * self.usual_prices)
        if not self._is_given:
            self.tolerances = default_tolerances(self._tolerance, self.sizes, terms[1:])

    def raise_prices(self, which: Mask, factor: float) -> bool:
        """Raise the marked prices, up to their limit. Returns whether any could still rise."""
        can_rise = which & (self.prices < _DEAREST * self.usual_prices)
        self.prices = np.where(can_rise, factor * self.prices, self.prices)
        return bool(can_rise.any())

    def revise(self, negligible: float, start: Design, end: Design) -> None:
        """Fit the prices to the multipliers, and the margins to the accuracy, after a pass.

        A violation that grew from the pass's `start` to its `end` was too cheap. Its multiplier
        cannot show that: a wrong model, which promises to remove the violation, makes it zero.
        """
        before = self.violations(start)
        has_grown = (self.tolerances < before) & (before < self.violations(end))
        needed = np.maximum(_ABOVE * np.abs(self.multipliers), has_grown * _CHANGE * self.prices)
        lowest = self.usual_prices * np.where(needed > 0, _CHEAPEST, _ABOVE)
        fitted = np.minimum(np.maximum(needed, lowest), _DEAREST * self.usual_prices)
        self.prices = np.maximum(fitted, self.prices / _CHANGE)
        margins = _MARGIN * negligible / self.prices - self.tolerances / 2
        self.margins = np.maximum(margins, self.is_kept * _KEPT_MARGIN * self.sizes)
