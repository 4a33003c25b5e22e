"""The front that a search has found so far, in units in which it spans about 1."""

from typing import cast

import numpy as np

from dfo_core.engine import Array, FrontArchive, Problem, undominated
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._front.gaps import Gaps


class Front:
    """`gaps` are in the user's units. `rows` are the points around them.

    `leads` are reused rows that may join the front, once they are evaluated again.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self.archive = problem, cast(FrontArchive, problem.archive)
        self.count = self.archive.objectives(self.archive.rows[:1]).shape[1]
        self.gaps, self.rows, self._seen = Gaps.open(self.count), np.empty(0, int), 0
        self.origin, self.extents = np.zeros(self.count), np.ones(self.count)
        self._spread = np.zeros(self.count)
        self.leads = self._undominated(np.array(self.archive.guides, int))
        self.update()

    def update(self) -> float:
        """Take in the new rows of the table. Returns the hypervolume that they have added."""
        new, self._seen = np.array(self.archive.rows[self._seen :], int), len(self.archive.rows)
        new, gain = self._undominated(new), 0.0
        for row, values in zip(new.tolist(), self.archive.objectives(new.tolist()), strict=True):
            if self.rows.size and new.size <= tuning.NEAR_GAPS:
                scaled = self.scaled(values)[None]
                gain += float(self.scaled_gaps.gains(scaled, 0 * scaled, tuning.REFERENCE)[0])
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
        is_good = ~np.isnan(values[:, 0]) & (problem.violations(c) <= problem.tolerances).all(axis=1)
        return np.asarray(rows[is_good][undominated(values[is_good])])

    def _measure(self) -> None:
        """Find the front's extents, and forget the smallest gaps if there are too many."""
        self.rows = np.unique(self.gaps.rows[self.gaps.rows >= 0])
        known = self.archive.objectives(self.archive.rows[-tuning.MODEL_ROWS :])
        if not self.rows.size:
            return
        values = self.gaps.walls[self.gaps.rows >= 0]
        self.origin = values.min(axis=0)
        # While the front is a point or two, the other rows tell how far it may reach.
        usual = np.fmax(np.nanmedian(np.vstack([known, values[:1]]), axis=0) - self.origin, 0.0)
        extents = np.maximum(values.max(axis=0) - self.origin, usual / self.rows.size)
        self.extents = np.where(extents > 0, extents, np.abs(self.origin) + (self.origin == 0))
        if len(self.gaps) > tuning.MOST_GAPS:
            self.gaps = self.gaps[np.argsort(-self._sizes(), kind="stable")[: tuning.MOST_GAPS]]
