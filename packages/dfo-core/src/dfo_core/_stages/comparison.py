"""Holds the values of a source of reused rows against today's function."""

import math

import numpy as np

from dfo_core._engine.protocol import Steps, evaluate
from dfo_core._evaluations.rounding import (
    RECOMPUTED,
    allowed_difference,
    rounding_errors,
    spread_over,
)
from dfo_core._evaluations.sources import Source
from dfo_core._evaluations.view import View
from dfo_core._numerics.arrays import Array, Mask

# A value below this share of its column's largest would agree with itself in any units.
_VANISHING = 1e-6


class Comparison:
    """Today's values are the source's plus `offsets`, to within `errors`.

    A changed limit inside `fun` is such an offset. Any other change, and noise, shows as an error.
    `excess` is each output's difference beyond what rounding explains. The outputs must still be in
    the user's units.
    """

    def __init__(self, view: View, source: Source, barrier: Mask | None) -> None:
        self._view, self.source, self._barrier = view, source, barrier
        self.offsets, self.errors, self.excess = np.zeros((3, view.scales.factors.size))
        rows = spread_over(source.rows)
        best = [] if source.best_row is None else [source.rows[source.best_row]]
        self._rows = [*best, *(row for row in rows if row not in view.table.failures)]
        self._xs, self._values = view.take(self._rows)
        self._values[~np.isfinite(self._values)] = np.nan
        self._largest = np.fmax.reduce(np.abs(self._values), axis=0, initial=0.0)
        self._may_check = bool(best)

    @property
    def is_doubtful(self) -> bool:
        return bool((self.errors > RECOMPUTED * self._largest).any())

    def confirm(self) -> Steps[None]:
        """Evaluate the best row. If it differs, a second one tells an offset from an error."""
        if self._may_check:
            differences = yield from self._compare(0)
            self.offsets = np.where(self.excess > 0, differences, 0.0)
            self.errors = np.maximum(self.errors, np.abs(differences - self.offsets))
            if self.excess.any():
                yield from self._check_elsewhere()

    def check_units(self) -> Steps[None]:
        """Evaluate a second row, if an output of the best is too near zero to show its units."""
        if self._may_check and (np.abs(self._values[0]) < _VANISHING * self._largest).any():
            yield from self._check_elsewhere()

    def _check_elsewhere(self) -> Steps[None]:
        """At the row whose outputs differ most from the best's, the least of them counting."""
        view, self._may_check = self._view, False
        shares = np.abs(self._values - self._values[0]) / self._largest
        is_allowed = view.goals.excesses(view.table, self._rows, of_guides=True) < math.inf
        scores = np.where(is_allowed, np.nansum(np.sqrt(shares), axis=1), 0.0)
        if scores.any():
            differences = yield from self._compare(int(scores.argmax()))
            self.errors = np.maximum(self.errors, np.abs(differences - self.offsets))

    def _compare(self, place: int) -> Steps[Array]:
        """Today's values less those of one of the rows; zero where either is unknown."""
        point = yield from evaluate(self._xs[place], self._barrier)
        differences = np.nan_to_num(point.values - self._values[place], posinf=0.0, neginf=0.0)
        points = self._view.table.points.take(self._rows)
        blurs = rounding_errors(points)[place] * ~self._view.space.is_stepped
        allowed = allowed_difference(points, self._values, place, blurs)
        self.excess = np.fmax(self.excess, np.abs(differences) - allowed)
        if (np.abs(differences) > RECOMPUTED * self._largest).any():
            self.errors = np.maximum(self.errors, rounding_errors(self._values)[place])
        if self._view.table.objective_count > 1 and point.row is not None:
            self._compare_objectives(place, point.row)
        return np.asarray(differences)

    def _compare_objectives(self, place: int, row: int) -> None:
        """A difference in any of several counts as one in the first."""
        view, points = self._view, self._view.table.points.take(self._rows)
        old, blurs = view.objectives(self._rows), rounding_errors(points)[place]
        allowed = allowed_difference(points, old, place, blurs * ~view.space.is_stepped)
        if (excess := np.abs(view.objectives([row])[0] - old[place]) - allowed).max() > 0:
            self.excess[0] = max(self.excess[0], excess.max())
            view.contradicted.add(self.source.name)
