"""Tries each option, lets one model of all choose among them, and optimises those with a chance."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dfo_core import Status
from dfo_core.engine import (
    Array,
    BayesianSearch,
    Domain,
    Point,
    Problem,
    Report,
    Request,
    Steps,
    Stop,
    Subspace,
    evaluate_all,
    relay,
)
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._contest import Contest
from dfo_directsearch._parameters import Parameters
from dfo_directsearch._polytope import Polytope
from dfo_directsearch._search.landscape import Landscape
from dfo_directsearch._spans import box_spans

LocalRun = Callable[[Parameters, Contest | None, Problem, list[Point]], Steps[Stop]]


def run_with_options_held(
    local: LocalRun,
    parameters: Parameters,
    contest: Contest | None,
    problem: Problem,
    earlier: Sequence[Point] = (),
) -> Steps[Stop]:
    """A `local` run in the other variables. The `earlier` points have the start's options."""
    assert problem.grid is not None
    subspace = Subspace(problem, problem.start, moving := ~problem.grid.nominal)
    if not (moving.any() and Polytope(subspace.problem).basis.size):
        yield Report(problem.start)
        return Stop(Status.CONVERGED)
    inner = contest and Contest(subspace.problem.archive, contest.spans[moving], contest.level)
    steps = local(parameters, inner, subspace.problem, [*map(subspace.narrow, earlier)])
    stop = yield from subspace.run(steps)
    if contest is not None and inner is not None:
        contest.is_located = inner.is_located
    assert stop is not None
    return stop


class OptionSearch:
    """The first run of a problem with options. `local` runs in the other variables.

    It ends once each option has had a fair trial in the best design: a local run, which goes on
    until it is clear whether it wins.
    """

    def __init__(
        self, local: LocalRun, parameters: Parameters, problem: Problem, earlier: list[Point]
    ) -> None:
        self._local, self._parameters, self._problem = local, parameters, problem
        self._landscape = Landscape(problem, box_spans(problem), tuning.GRAIN)
        self._domain, self._best = Domain.of(problem, self._landscape.spans), problem.start
        self._search, self._polytope = BayesianSearch(self._domain, problem.rng), Polytope(problem)
        # The points of each combination of options, and those that have had their trial.
        self._points: dict[bytes, list[Point]] = {}
        self._tried: set[bytes] = set()
        self._multipliers = 0 * problem.start.c
        for point in [*earlier, problem.start]:
            self._landscape.add(point)

    def run(self) -> Steps[Stop]:
        return relay(self._steps(), self._watch)

    def _steps(self) -> Steps[Stop]:
        unit = self._best.x.size + 1
        yield from evaluate_all([self._best.x, *self._changes(self._best.x)])
        yield from self._explore(tuning.FIRST_EXPLORATION * unit)
        while (yield from self._defend(unit)):
            pass
        yield from self._optimise(self._best, None, self._problem.tol)
        yield Report(self._best)
        return Stop(Status.CONVERGED)

    def _defend(self, unit: int) -> Steps[bool]:
        """Optimise the best combination, and try its rivals. Returns whether one of them has won.

        Each is first given the best's settings. The multipliers tell what its margins there are
        worth, so those that seem better go first, then the model's guesses, and then the others.
        """
        yield from self._optimise(self._best, None, tuning.ROUGH_TOL)
        best, multipliers = self._best, self._multipliers
        rivals = yield from evaluate_all(self._changes(best.x))
        promises = [best.f - one.f + multipliers @ (best.c - one.c) for one in rivals]
        turns = [*zip(np.nan_to_num(promises, nan=-np.inf), rivals, strict=True), (0.0, None)]
        for _, rival in sorted(turns, key=lambda turn: -turn[0]):
            if self._key(self._best.x) != self._key(best.x):
                break
            if rival is None:
                yield from self._explore(tuning.EXPLORATION * unit)
            elif (key := self._key(rival.x)) not in self._tried:
                levels = self._landscape.levels(np.array([p.values for p in self._points[key]]))
                start = self._points[key][int(levels.argmin())]
                yield from self._optimise(start, self._best, tuning.ROUGH_TOL)
        return self._key(self._best.x) != self._key(best.x)

    def _watch(self, message: Request | Report) -> Steps[list[Point] | None]:
        """Every point enters the landscape, and only the best is reported."""
        if isinstance(message, Report):
            if message.multipliers is not None:
                self._multipliers = message.multipliers
            is_best = message.point.row == self._best.row
            yield message if is_best else Report(self._best, counts=message.counts)
            return None
        points: list[Point] = yield message
        for point in points:
            self._landscape.add(point)
            self._points.setdefault(self._key(point.x), []).append(point)
        self._best = min([self._best, *points], key=self._problem.rank)
        return points

    def _explore(self, count: int) -> Steps[None]:
        """Bayesian steps in all variables."""
        problem, at_once = self._problem, self._parameters.points_at_once or self._problem.workers
        is_open = not (self._domain.nominal.all() and len(self._domain.options) == 1)
        for _ in range(0, count * is_open, at_once):
            if not (problem.is_equality & ~problem.linear).any():
                xs = self._search.propose(
                    self._landscape.readings, at_once, boldness=tuning.BOLDNESS
                )
                yield from evaluate_all([*map(self._polytope.nearest, xs)])
                yield Report(self._best)

    def _optimise(self, start: Point, rival: Point | None, tol: float) -> Steps[None]:
        """A local run with the options of `start`. Against a `rival` it need only show who wins."""
        problem, moving = self._problem, ~self._domain.nominal
        self._tried.add(key := self._key(start.x))
        if moving.any() and start.f == math.inf:
            start = yield from self._find_values(start)
        if not moving.any() or start.f == math.inf:
            return
        contest = Contest(problem.archive, spans := self._landscape.spans)
        if rival is not None and rival.violation <= problem.feasibility_tol:
            contest.level = rival.f
        known = self._points.get(key, [])[-tuning.EARLIER_POINTS * (start.x.size + 1) :]
        step = tuning.FAR * float(np.median(spans[moving]))
        parameters = replace(
            self._parameters, initial_step=min(self._parameters.initial_step, step)
        )
        earlier, problem = (
            [one for one in known if one.row != start.row],
            replace(problem, start=start, tol=max(tol, problem.tol)),
        )
        yield from run_with_options_held(self._local, parameters, contest, problem, earlier)

    def _find_values(self, start: Point) -> Steps[Point]:
        """An option that fails with the others' settings may work with its own."""
        xs = self._domain.draw(start.x, tuning.IDLE_STEPS * start.x.size, 1.0, self._problem.rng)
        for x in np.where(self._domain.nominal, start.x, xs):
            if (point := (yield from evaluate_all([self._polytope.nearest(x)]))[0]).f < math.inf:
                return point
        return start

    def _changes(self, x: Array) -> list[Array]:
        """The points that differ from `x` in one option."""
        options, places = self._domain.options.items(), np.arange(x.size)
        return [np.where(places == i, k, x) for i, values in options for k in values if k != x[i]]

    def _key(self, x: Array) -> bytes:
        return (x[self._domain.nominal] + 0.0).tobytes()
