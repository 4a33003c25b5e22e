"""The front that a search has found so far, in units in which it spans about 1."""

from typing import cast

import numpy as np

from dfo_core.engine import Array, FrontArchive, Problem, is_dominated, undominated
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._front.gaps import Gaps


class Front:
    """`gaps` are in the user's units. `rows` are the points around them.

    `leads` are reused rows that may join the front, once they are evaluated again. `least`
    has each objective's least value in any row, feasible or not.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self.archive = problem, cast(FrontArchive, problem.archive)
        self.count = self.archive.objectives(self.archive.rows[:1]).shape[1]
        self.gaps, self.rows, self._seen = Gaps.open(self.count), np.empty(0, int), 0
        self.origin, self.extents = np.zeros(self.count), np.ones(self.count)
        self.least, self._first_highest = np.full((2, self.count), np.nan)
        self.leads = self._undominated(np.array(self.archive.guides, int))
        self.update()

    def update(self) -> float:
        """Take in the new rows of the table. Returns the hypervolume that they have added."""
        new, self._seen = np.array(self.archive.rows[self._seen :], int), len(self.archive.rows)
        values = self.archive.objectives(new.tolist())
        self.least = np.fmin.reduce([self.least, *values])
        if self._seen - new.size < 2 * (self._problem.start.x.size + 1):
            self._first_highest = np.fmax.reduce([self._first_highest, *values])
        new, gain = self._undominated(new), 0.0
        for row, values in zip(new.tolist(), self.archive.objectives(new.tolist()), strict=True):
            if self.rows.size and new.size <= tuning.NEAR_GAPS:
                scaled = self.scaled(values)[None]
                box = np.outer([-1, tuning.REFERENCE], np.ones(self.count))
                gain += float(self.scaled_gaps.gains(scaled, 0 * scaled, *box)[0])
            self.gaps = self.gaps.adding(values, row)
            if not self.rows.size or len(self.gaps) > 2 * tuning.MOST_GAPS:
                self._measure()
        self._measure()
        return gain

    def scaled(self, values: Array) -> Array:
        return np.asarray((values - self.origin) / self.extents)

    @property
    def scaled_gaps(self) -> Gaps:
        return self.gaps.scaled(self.origin, self.extents)

    def draw_reference(self) -> Array:
        """From near the front, to fill it, out to the first values, to extend it."""
        farthest = np.fmax(self.scaled(self._first_highest), tuning.FAR_REFERENCE)
        share = self._problem.rng.random()
        return np.asarray(tuning.REFERENCE * (farthest / tuning.REFERENCE) ** share)

    def choose_gap(self) -> int:
        """At random, and the larger ones more often."""
        sizes = self._sizes()
        return int(self._problem.rng.choice(sizes.size, p=sizes / sizes.sum()))

    def _sizes(self) -> Array:
        low, high = self.scaled_gaps.extents(tuning.REFERENCE)
        # A gap at an end has no width, but there the front may go on.
        widths = np.maximum(high - low, tuning.END_WIDTH * (high - low).max(axis=1, keepdims=True))
        return np.asarray(widths.prod(axis=1) + 1e-300)

    def _undominated(self, rows: np.ndarray) -> np.ndarray:
        problem, values = self._problem, self.archive.objectives(rows.tolist())
        c = self.archive.take(rows.tolist())[1][:, 1:]
        is_good = ~np.isnan(values[:, 0]) & (problem.violations(c) <= problem.tolerances).all(
            axis=1
        )
        return np.asarray(rows[is_good][undominated(values[is_good])])

    def _highest(self, values: Array) -> Array:
        """Of each objective, but for points that pay far more than they gain in the others."""
        scaled = (values - self.origin) / np.fmax(np.ptp(values, axis=0), 1e-300)
        traded = scaled + tuning.TRADE * scaled.sum(axis=1, keepdims=True)
        highest = np.unique(np.argsort(-values, axis=0)[: tuning.MODEL_ROWS])
        is_kept = np.ones(len(values), bool)
        is_kept[highest] = ~is_dominated(traded[highest], traded)
        return np.asarray(values[is_kept].max(axis=0))

    def _measure(self) -> None:
        """Find the front's extents, and forget the smallest gaps if there are too many."""
        rows, places = np.unique(self.gaps.rows, return_index=True)
        self.rows = rows[is_real := rows >= 0]
        if not self.rows.size:
            return
        values = self.gaps.walls.reshape(-1, self.count)[places[is_real]]
        self.origin = values.min(axis=0)
        # While the front is a point or two, the other rows tell how far it may reach.
        known = self.archive.objectives(self.archive.rows[-tuning.MODEL_ROWS :])
        usual = np.fmax(np.nanmedian(np.vstack([known, values[:1]]), axis=0) - self.origin, 0.0)
        extents = np.maximum(self._highest(values) - self.origin, usual / self.rows.size)
        self.extents = np.where(extents > 0, extents, np.abs(self.origin) + (self.origin == 0))
        if len(self.gaps) > tuning.MOST_GAPS:
            self.gaps = self.gaps[np.argsort(-self._sizes(), kind="stable")[: tuning.MOST_GAPS]]
