"""The loop of the global search: choose a start, run from it, and test the best in good time."""

import math
from dataclasses import replace
from itertools import cycle, islice
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import OptimizeResult

from dfo_core import Status
from dfo_core.engine import Array, Point, Problem, Report, Request, Steps, Stop, evaluate_all
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._contest import Contest
from dfo_directsearch._earlier_points import earlier_points
from dfo_directsearch._global.descents import Descents, LocalRun
from dfo_directsearch._global.leader import Leader
from dfo_directsearch._global.side_runs import SideRuns
from dfo_directsearch._global.starts import Starts
from dfo_directsearch._grid.walk import GridWalk
from dfo_directsearch._parameters import DEFAULT, Parameters
from dfo_directsearch._search.landscape import Landscape
from dfo_directsearch._spans import box_spans

T = TypeVar("T")


class GlobalSearch:
    """The global search. If it `is_timed` it cannot foresee its end, so tests each best at once.

    With `is_barred`, the objective must not be used where an inequality is violated.
    """

    def __init__(
        self, parameters: Parameters, local: LocalRun, is_timed: bool, is_barred: bool
    ) -> None:
        self.parameters, self.local = parameters, local
        self.is_timed, self.is_barred = is_timed, is_barred
        self._run: _Run | None = None

    def run(self, problem: Problem) -> Steps[Stop]:
        self._run = _Run(self, problem)
        return self._run.steps()

    def revise(self, result: Any) -> None:
        """List the minima, the returned point first."""
        others = []
        if self._run is not None:
            problem, contest, history = self._run.problem, self._run.contest, result.history
            xs, own = history.x, contest.find(self._run.returned.x)
            for k, (_, scaled) in enumerate(contest.minima):
                x = problem.to_user(scaled)
                rows = np.flatnonzero((xs == x).all(axis=1))
                if k != own and rows.size and (x != result.x).any():
                    others.append(_minimum(x, history[int(rows[0])]))
        best = _minimum(result.x.copy(), result)
        result.minima = [best, *sorted(others, key=lambda minimum: minimum.fun)]


def _minimum(x: Array, values: Any) -> OptimizeResult:
    minimum = OptimizeResult()
    minimum.update(x=x, fun=values.fun, maxcv=values.maxcv)
    return minimum


class _Run:
    def __init__(self, search: GlobalSearch, problem: Problem) -> None:
        self._search, self.problem, self._budget = search, problem, problem.remaining()
        self._at_once = search.parameters.points_at_once or problem.workers
        self._barrier = np.ones(problem.n_ineq, bool) if search.is_barred else None
        spans = box_spans(problem)
        self._landscape = Landscape(problem, spans, tuning.SAME_BASIN / 2)
        self.contest = Contest(problem.archive, spans)
        for point in earlier_points(problem, 2 * tuning.MOST_PLACES):
            if ((point.x >= problem.lower) & (point.x <= problem.upper)).all():
                self._landscape.add(point)
        self._landscape.add(problem.start)
        self._starts = Starts(problem, self._landscape, self._at_once)
        # Once it is used, the rest of the budget goes to the search, even if no test can follow.
        self._has_reserve = False
        self._leader = leader = Leader(problem)
        self._main = Descents(
            problem, search.local, search.parameters, self.contest, self._starts, leader
        )
        self._sides = SideRuns(self._search_aside)

    @property
    def returned(self) -> Point:
        leader = self._leader
        return leader.point if leader.report.is_noisy else self.problem.archive.best

    def steps(self) -> Steps[Stop]:
        """The driver ends the run when the budget is spent, unless a grid runs out of points."""
        starts, leader, is_timed = self._starts, self._leader, self._search.is_timed
        ways, walk = cycle(starts.ways()), GridWalk(self.problem)
        way, survived = next(ways), 0
        # The first run gets as far as a local one would, since a test of less would be in vain.
        polished = yield from self._begin()
        self._has_reserve = True
        left, idle = self.problem.remaining(), 0
        while True:
            left, idle = self.problem.remaining(), (idle + 1) * (left == self.problem.remaining())
            if idle > tuning.IDLE_STEPS:
                yield from self._watch(walk.advance())
            if idle > 4 * tuning.IDLE_STEPS and left == self.problem.remaining():
                return Stop(Status.CONVERGED, "It found no further point to try.")
            is_late = (
                is_timed
                or survived >= tuning.TURNS_IN_VAIN
                or self._is_ending(tuning.TEST_COST)
                or not self._has_reserve
            )
            if is_late and self._is_news(polished, leader.point):
                yield from self._descend(leader.point, tuning.POLISH_RADIUS, None)
                polished = leader.point
            is_due = is_timed or self._is_ending() or not self._has_reserve
            if is_due and not leader.is_tested:
                self._has_reserve &= not self._is_ending()
                yield from self._test()
            elif self._is_ending():
                self._has_reserve = False
            else:
                rival = leader.point
                if found := (yield from self._watch(way(rival))):
                    start = found[0] if leader.point is rival else leader.point
                    yield from self._descend(start, found[1], rival)
                has_won = self.contest.are_apart(rival.x, leader.point.x)
                way, survived = (way, 0) if has_won else (next(ways), survived + 1)

    def _begin(self) -> Steps[Point]:
        """The first run, and one from `x0` if that began elsewhere. Returns the polished point."""
        x0, leader = self.problem.start, self._leader
        start, radius = (yield from self._watch(self._starts.first())) or (x0, None)
        is_step_given = self._search.parameters.initial_step != DEFAULT.initial_step
        yield from self._descend(start, None if is_step_given else radius, None)
        polished = leader.point
        if start is not x0:
            yield from self._descend(x0, None, polished)
        return polished

    def _is_news(self, old: Point, new: Point) -> bool:
        is_lower = old.f - new.f > self.problem.tol * abs(old.f) + self._leader.margin
        return is_lower or self.contest.are_apart(old.x, new.x)

    def _descend(self, start: Point, radius: float | None, rival: Point | None) -> Steps[None]:
        return self._watch(self._main.run(start, radius, rival))

    def _search_aside(self, number: int) -> Steps[None]:
        """Search without end beside the main run. Each `number` begins with another way."""
        main, starts = self._main, self._starts.for_side_run()
        descents = replace(
            main,
            parameters=replace(main.parameters, points_at_once=1),
            contest=replace(self.contest),
            starts=starts,
        )
        for way in islice(cycle(starts.ways()), number, None):
            start, radius = yield from way(self._leader.point)
            yield from descents.run(start, radius, self._leader.point)

    def _watch(self, steps: Steps[T]) -> Steps[T | None]:
        """Run `steps` until the test is due, with the side runs' points for the idle workers.

        All points enter the landscape, and only the leader is reported.
        """
        leader, answer = self._leader, None
        while not self._is_ending():
            try:
                message = steps.send(answer)
            except StopIteration as end:
                value: T = end.value
                return value
            if isinstance(message, Report):
                leader.consider_report(message, self.contest.level == math.inf)
                answer = yield replace(leader.report, counts=message.counts)
                continue
            assert isinstance(message, Request)
            xs = [*message.points]
            xs += self._sides.take(-len(xs) % self._at_once)
            barrier = self._barrier if message.barrier is None else message.barrier
            points = yield from evaluate_all(xs, barrier)
            for point in points:
                self._landscape.add(point)
                leader.consider_point(point)
            answer = points[: len(message.points)]
            self._sides.give(points[len(answer) :])
        return None

    def _is_ending(self, per_variable: float = 0.0) -> bool:
        """Whether only the test's reserve is left, and so many evaluations per variable."""
        size, grid = self.problem.scale.size, self.problem.grid
        stepped = 0 if grid is None else int((grid.mask & ~grid.nominal).sum())
        free = size if grid is None else int((~grid.mask).sum())
        # The continuous variables are tested, and run anew after each neighbour on the grid.
        cost = tuning.TEST_COST * (free + 1 + stepped * (free + 4))
        cost *= tuning.NOISY_TEST if self._leader.report.is_noisy else 1
        reserve = min(cost, tuning.LARGEST_RESERVE * self._budget)
        return self._has_reserve and self.problem.remaining() <= reserve + per_variable * (size + 1)

    def _test(self) -> Steps[None]:
        """Test the leader. A better point that the test cannot follow is still to be tested."""
        leader, before = self._leader, self._leader.point
        assert self.problem.certify is not None
        leader.report, has_passed = yield from self.problem.certify(before)
        leader.is_tested = has_passed or leader.point.f >= before.f
        if has_passed:
            self.contest.enter(leader.point)
        yield leader.report
