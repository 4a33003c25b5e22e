"""The ways to the start of the next local run. Each returns it, and a radius in spans."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from dfo_core.engine import (
    Array,
    BayesianSearch,
    Domain,
    Point,
    Problem,
    Steps,
    evaluate,
    evaluate_all,
)
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._global.axis_scan import AxisScan
from dfo_directsearch._global.trend import TrendSearch
from dfo_directsearch._polytope import Polytope
from dfo_directsearch._search.landscape import Landscape, suits_random_steps


class Starts:
    """Chooses where local runs start. The caller enters every evaluated point into `landscape`."""

    def __init__(self, problem: Problem, landscape: Landscape, at_once: int) -> None:
        self._problem, self._landscape, self._at_once = problem, landscape, at_once
        self._polytope = Polytope(problem)
        self._scan = AxisScan(problem, self._polytope, landscape)
        self._bayesian = BayesianSearch(
            Domain.of(problem, landscape.spans), problem.rng, is_rough=True
        )
        self._trend = TrendSearch(problem, self._polytope, landscape.spans, at_once)
        self._tried, self._trends, self._wide = deque([problem.start.x], tuning.MANY_POINTS), 0, 0
        self._scans = True

    def note(self, x: Array) -> None:
        """A run has started or ended at `x`."""
        self._tried.append(x)

    def for_side_run(self) -> "Starts":
        """Starts that ask for one point at a time. No two runs start at the same place."""
        other = Starts(self._problem, self._landscape, 1)
        # One point at a time, a scan would outlast the run. The main run's is done in batches.
        other._tried, other._scans = self._tried, False
        return other

    def ways(self) -> list[Callable[[Point], Steps[tuple[Point, float]]]]:
        hopeful = [self.where_hopeful] if suits_random_steps(self._problem) else []
        if (grid := self._problem.grid) and grid.nominal.any():  # Options have no trend.
            return [*hopeful, self.far_away]
        return [*[self.along_axes] * self._scans, self.along_trend, *hopeful, self.far_away]

    def first(self) -> Steps[tuple[Point, float | None]]:
        """The first start: `x0`, with steps long enough to pass over ripples if there is a box.

        Under constraints it is the end of a short trend search if that is lower. Ripples make many
        minima along a constraint, while the trend's is often a corner that a few points locate.
        """
        problem, landscape, start = self._problem, self._landscape, self._problem.start
        if (landscape.spans < problem.widths).any() or (
            problem.grid and problem.grid.nominal.any()
        ):
            return start, None
        if not start.c.size:
            return start, tuning.FAR
        is_sampled = len(landscape.x) > tuning.FIRST_TREND * (start.x.size + 1)  # By earlier runs.
        if is_sampled or np.isinf(problem.archive.values()[0]).any():
            return start, None
        end, radius = yield from self._trend.run(
            self._middle(start.x), 0.5, math.inf, tuning.FIRST_TREND
        )
        old, new = landscape.levels(np.array([start.values, end.values]))
        # Neither failures nor constraints that say only yes or no have a trend.
        is_graded = [np.unique(c).size > 2 for c in landscape.values[:, 1:].T[end.c > 0]]
        is_lower = new < old and landscape.works.all() and all(is_graded)
        return (end, radius / 2) if is_lower else (start, None)

    def along_trend(self, leader: Point) -> Steps[tuple[Point, float]]:
        """Follow the trend: first over the whole box, then ever closer around the `leader`."""
        turn, self._trends = self._trends % 3, self._trends + 1
        centre = leader.x if turn else self._middle(leader.x)
        level = leader.f if leader.violation <= self._problem.feasibility_tol else math.inf
        start, radius = yield from self._trend.run(
            centre, 0.5 ** (1 + turn), level, tuning.LONGEST_TREND
        )
        return start, radius / 2

    def where_hopeful(self, leader: Point) -> Steps[tuple[Point, float]]:
        """A start by a regression of all that is known, which sees through constrained ripples."""
        best, rank = leader, self._problem.rank
        for _ in range(math.ceil(tuning.HOPEFUL_POINTS * (leader.x.size + 1) / self._at_once)):
            xs = self._bayesian.propose(self._landscape.readings, self._at_once)
            points = yield from evaluate_all([*map(self._polytope.nearest, xs)])
            best = min([best, *points], key=rank)
        return (yield from self._better_or_new(best, leader))

    def along_axes(self, leader: Point) -> Steps[tuple[Point, float]]:
        best = yield from self._scan.run(leader, self._at_once)
        return (yield from self._better_or_new(best, leader))

    def far_away(self, leader: Point) -> Steps[tuple[Point, float]]:
        yield from evaluate_all(self._draw_widely(leader, 2 * (leader.x.size + 1)))
        return (yield from self._untried(leader, tuning.FAR)), tuning.FAR

    def _better_or_new(self, best: Point, leader: Point) -> Steps[tuple[Point, float]]:
        if best is leader:
            best = yield from self._untried(leader, tuning.NEAR)
        return best, tuning.NEAR

    def _draw_widely(self, leader: Point, count: int) -> list[Array]:
        """Points in the largest gaps. Open variables are searched up to 4 times as far, in turn."""
        self._wide += 1
        is_open = self._landscape.spans < self._problem.widths
        count = self._at_once * math.ceil(count / self._at_once)
        share = 0.5 * 2.0 ** (self._wide % 3 * is_open)
        xs = np.array(self._draw(self._middle(leader.x), share, 4 * count))
        gaps, chosen = self._landscape.distances(xs).min(axis=1), []
        for _ in range(count):
            chosen.append(xs[gaps.argmax()])
            gaps = np.minimum(
                gaps, np.linalg.norm((xs - chosen[-1]) / self._landscape.spans, axis=1)
            )
        return chosen

    def _draw(self, centre: Array, share: Array | float, count: int) -> list[Array]:
        """A Latin hypercube."""
        problem, reach = self._problem, share * self._landscape.spans
        low = np.maximum(centre - reach, problem.lower)
        high = np.minimum(centre + reach, problem.upper)
        cells = problem.rng.random((count, centre.size)).argsort(axis=0)
        shares = (cells + problem.rng.random(cells.shape)) / count
        return [self._polytope.nearest(x) for x in low + shares * (high - low)]

    def _middle(self, x: Array) -> Array:
        problem = self._problem
        is_boxed = self._landscape.spans >= problem.widths
        return np.where(is_boxed, problem.lower + problem.widths / 2, x)

    def _untried(self, leader: Point, distance: float) -> Steps[Point]:
        """The lowest point that is this far from all runs, and has no lower one that near."""
        landscape, distance = self._landscape, distance * math.sqrt(leader.x.size / 2)
        works = landscape.works
        xs, levels = landscape.x[works], landscape.levels(landscape.values[works])
        gaps = cdist(xs / landscape.spans, np.array(self._tried) / landscape.spans).min(axis=1)
        order = [k for k in np.argsort(levels).tolist() if gaps[k] > distance]
        for k in order[: tuning.MANY_POINTS]:
            near = np.linalg.norm((xs - xs[k]) / landscape.spans, axis=1) < distance
            if levels[near].min() >= levels[k]:
                return (yield from evaluate(xs[k]))
        return (yield from evaluate(xs[order[0] if order else gaps.argmax()]))
