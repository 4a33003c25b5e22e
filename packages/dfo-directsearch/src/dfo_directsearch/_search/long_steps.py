"""Which kind of long steps has its turn, and for how long."""

from collections import deque
from functools import cached_property

from dfo_core.engine import Point, Steps
from dfo_directsearch._run_state import RunState
from dfo_directsearch._search.bayesian_search import GRAIN, BayesianSearch, suits_random_steps
from dfo_directsearch._search.landscape import Landscape
from dfo_directsearch._search.scatter_search import ScatterSearch
from dfo_directsearch._search.trust_region import TrustRegion
from dfo_directsearch._spans import spans_of

# A Bayesian turn ends after so many points per variable without a clear gain, or the second number.
# It also ends once more than a point per variable have failed in a row.
_PATIENCE, _LONGEST = 4, 20
# A clear gain is this share of the run's gain, or the second share of a violation.
_CLEAR, _CLEAR_OF_VIOLATION = 3e-3, 0.1
# After so many turns in a row without one, the scatter search takes over, with this patience.
_MOST_IN_VAIN, _SCATTER_PATIENCE = 3, 1.5
# The region has collapsed if its radius has fallen to this share, and the violation not to half.
_COLLAPSE = 0.25


class LongSteps:
    """The Bayesian search finds other basins, and the scatter search polishes at less cost."""

    def __init__(self, state: RunState) -> None:
        self._state, self._problem = state, state.problem
        self._best, self._watches_for_trap = state.problem.start, True
        # The violation and the radius after the latest model steps.
        self._steps: deque[tuple[float, float]] = deque(maxlen=self._best.x.size + 2)
        self._in_vain = 0 if suits_random_steps(state.problem) else _MOST_IN_VAIN

    @property
    def is_promising(self) -> bool:
        """Whether the next turn is the Bayesian search's."""
        return self._in_vain < _MOST_IN_VAIN

    def is_trapped(self, region: TrustRegion) -> bool:
        """After each model step: whether the models keep promising feasibility, in vain.

        It is true once at most, and never after a feasible step.
        """
        violation, steps = region.centre.violation, self._steps
        self._watches_for_trap &= violation > self._problem.feasibility_tol and self.is_promising
        steps.append((violation, region.radius))
        if not self._watches_for_trap or len(steps) != steps.maxlen:
            return False
        has_collapsed = violation > steps[0][0] / 2 and region.radius < _COLLAPSE * steps[0][1]
        self._watches_for_trap = not (has_collapsed and region.sees_way_in)
        return not self._watches_for_trap

    def run(self, best: Point, is_rough: bool) -> Steps[Point]:
        """One turn, which returns the best point. On a smooth problem a feasible one ends it."""
        self._best = best
        self._state.recent.latest.append(best)
        yield from self._search_widely(is_rough) if self.is_promising else self._scatter()
        return self._best

    @cached_property
    def _landscape(self) -> Landscape:
        spans = spans_of(self._problem, self._state.scales.sizes(self._best.x))
        return Landscape(self._problem, spans, GRAIN)

    @cached_property
    def _bayesian_search(self) -> BayesianSearch:
        return BayesianSearch(self._problem, self._state.polytope, self._landscape)

    @cached_property
    def _scatter_search(self) -> ScatterSearch:
        return ScatterSearch(self._problem, self._state.polytope, self._landscape)

    def _search_widely(self, is_rough: bool) -> Steps[None]:
        state, problem, unit = self._state, self._problem, self._best.x.size + 1
        first = mark = self._best
        spent = waited = failed = 0
        while waited < _PATIENCE * unit and spent < _LONGEST * unit:
            self._catch_up()
            points = yield from self._bayesian_search.step(self._best, state.points_at_once)
            for point in points:
                state.recent.add(point)
            self._best = min([self._best, *points], key=problem.rank)
            spent, waited = spent + len(points), waited + len(points)
            failed = (failed + len(points)) * all(point.failed for point in points)
            if failed > unit:
                break
            if self._has_gained(mark, self._best):
                mark, waited = self._best, 0
            if not is_rough and self._best.violation <= problem.feasibility_tol:
                break
        self._in_vain = self._in_vain + 1 if mark is first else 0

    def _scatter(self) -> Steps[None]:
        self._catch_up()
        search = self._scatter_search
        patience = int(_SCATTER_PATIENCE * (self._best.x.size + 1)) + 2
        self._best = yield from search.run(self._best, patience, self._state.points_at_once)
        for point in search.evaluated:
            self._state.recent.add(point)

    def _catch_up(self) -> None:
        latest = self._state.recent.latest
        while latest:
            self._landscape.add(latest.popleft())

    def _has_gained(self, old: Point, new: Point) -> bool:
        if old.violation > self._problem.feasibility_tol:
            return new.violation < (1 - _CLEAR_OF_VIOLATION) * old.violation
        return old.f - new.f > _CLEAR * abs(self._problem.start.f - new.f)
