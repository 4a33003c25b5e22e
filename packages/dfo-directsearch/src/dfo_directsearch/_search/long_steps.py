"""A turn of Bayesian steps, for a local run that short steps no longer help."""

from functools import cached_property

from dfo_core.engine import BayesianSearch, Domain, Point, Steps, evaluate_all
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._run_state import RunState
from dfo_directsearch._search.landscape import Landscape, suits_random_steps
from dfo_directsearch._spans import spans_of


class LongSteps:
    def __init__(self, state: RunState) -> None:
        self._state, self._problem = state, state.problem
        self._best = state.problem.start
        self._turns_left = tuning.TURNS_IN_VAIN * suits_random_steps(state.problem)

    @property
    def is_promising(self) -> bool:
        """Whether one of the last few turns has gained."""
        return self._turns_left > 0

    def run(self, best: Point, until_feasible: bool = False) -> Steps[Point]:
        """Step until that has gained nothing for a while, or points keep failing."""
        state, problem, unit = self._state, self._problem, best.x.size + 1
        first = mark = self._best = best
        state.recent.latest.append(best)
        waited = failed = 0
        while self.is_promising and waited < tuning.PATIENCE * unit and failed <= unit:
            while state.recent.latest:
                self._landscape.add(state.recent.latest.popleft())
            xs = self._search.propose(self._landscape.readings, state.points_at_once)
            points = yield from evaluate_all([*map(state.polytope.nearest, xs)])
            for point in points:
                state.recent.add(point)
            self._best, waited = min([self._best, *points], key=problem.rank), waited + len(points)
            failed = (failed + len(points)) * all(point.failed for point in points)
            if self._has_gained(mark, self._best):
                mark, waited = self._best, 0
            if until_feasible and self._best.violation <= problem.feasibility_tol:
                break
        self._turns_left = self._turns_left - 1 if mark is first else tuning.TURNS_IN_VAIN
        return self._best

    @cached_property
    def _landscape(self) -> Landscape:
        spans = spans_of(self._problem, self._state.scales.sizes(self._best.x))
        return Landscape(self._problem, spans, tuning.GRAIN)

    @cached_property
    def _search(self) -> BayesianSearch:
        domain = Domain.of(self._problem, self._landscape.spans)
        return BayesianSearch(domain, self._problem.rng, is_rough=True)

    def _has_gained(self, old: Point, new: Point) -> bool:
        if old.violation > self._problem.feasibility_tol:
            return new.violation < (1 - tuning.RIVAL_GAIN) * old.violation
        return old.f - new.f > tuning.CLEAR_GAIN * abs(self._problem.start.f - new.f)
