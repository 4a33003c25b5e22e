"""Room inside the constraints beyond which there is no objective."""

import numpy as np

from dfo_core.engine import Array, Mask, Problem
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._recent_points import RecentPoints


class Guards:
    """Steps aim at `c + margins <= 0`.

    The kept constraints are guarded. Many simulators also fail beyond a constraint, so after a
    failure next to one, all those are guarded that no point with values has violated.
    """

    def __init__(self, problem: Problem, recent: RecentPoints) -> None:
        self._problem, self._recent = problem, recent
        self._kept = problem.keep_feasible & ~problem.linear
        self._is_wary, self.margins = False, np.zeros(problem.start.c.size)

    @property
    def guarded(self) -> Mask:
        return self._kept | self._suspects if self._is_wary else self._kept

    @property
    def _suspects(self) -> Mask:
        problem = self._problem
        return (self._recent.highest <= 0) & ~problem.is_equality & ~problem.keep_feasible

    def explain_failure(self, expected: Array, effects: Array) -> bool:
        """Widen the margins if the `expected` constraints were nearly met, and say whether so.

        `effects` are the most that a step of that length changes them.
        """
        is_near = expected + self.margins > -tuning.FIRST_MARGIN * effects
        blamed = self._suspects & is_near & (self.margins < tuning.LARGEST_MARGIN * effects)
        if blamed.any():
            wider = np.maximum(tuning.MARGIN_GROWTH * self.margins, tuning.FIRST_MARGIN * effects)
            self._is_wary, self.margins = True, np.where(blamed, wider, self.margins)
        return bool(blamed.any())

    def learn(self, misses: Array, effects: Array) -> None:
        """Fit the margins to the errors of the constraints' models at a point with values."""
        wary = np.maximum(2 * misses, 1e-6 * effects)
        needed = np.where(self._kept, tuning.LARGEST_MARGIN * misses, wary)
        self.margins = np.where(self.guarded, np.maximum(needed, 0.1 * self.margins), 0.0)
