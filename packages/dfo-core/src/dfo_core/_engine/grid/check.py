"""The test for success on a grid: no neighbour is better, even after the others have followed."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dfo_core._engine.grid.descent import extend
from dfo_core._engine.grid.following import Follower
from dfo_core._engine.grid.model_step import model_step
from dfo_core._engine.grid.neighbours import Neighbours
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Report, Steps, Stop, evaluate
from dfo_core._engine.status import Status
from dfo_core._engine.success.check import FIRST_STEP, Circumstances, Finding, check_minimum
from dfo_core._numerics.arrays import Array

# A neighbour need not be followed again while the centre stays within this share of its sizes.
_SAME_PLACE = 0.05
# A constraint is exact to this share of what a step on the grid does to it.
_ROUNDING = 1e-12
_ALL_FAIL = "Every neighbour of x on the grid has failed."


class GridCheck:
    """Tests a point on the grid, and remembers for a run which neighbours were followed in vain."""

    def __init__(self, algorithm: Callable[[Problem], Steps[Stop]]) -> None:
        self._algorithm = algorithm
        # By the indices of centre and neighbour: the two points, times their scales.
        self._followed: dict[bytes, tuple[Array, Array]] = {}

    def run(
        self, problem: Problem, point: Point, sizes: Array, run: Circumstances, noise: float
    ) -> Steps[Finding]:
        """Test `point` as `check_minimum` does. `noise` bounds the objective's, as far as known."""
        follower = Follower(problem, self._algorithm, run.limits)
        follower.margin, best = 2 * noise, point
        while True:
            neighbours = Neighbours(follower, best)
            if (better := (yield from self._find_better(follower, neighbours, sizes))) is None:
                break
            yield Report(best := better, noise=_noise_rows(noise, point))
        if best is not point:
            report = Report(best, noise=_noise_rows(noise, point), counts=False)
            return Finding(None, report, FIRST_STEP * sizes, follower.margin)
        finding = yield from _check_continuous(follower, neighbours, sizes, run)
        is_isolated = all(one.failed for one in neighbours.points)
        if is_isolated and finding.stop is not None and finding.stop.status != Status.INFEASIBLE:
            return replace(finding, stop=Stop(Status.STALLED, _ALL_FAIL))
        return finding

    def _find_better(
        self, follower: Follower, neighbours: Neighbours, sizes: Array
    ) -> Steps[Point | None]:
        """The cheapest stage first."""
        centre = neighbours.centre
        yield from neighbours.try_singles()
        yield from neighbours.try_pairs()
        yield from neighbours.try_longer(sizes)
        if neighbours.has_better:
            moved = yield from extend(follower, centre, neighbours.best, follows=False)
            return (yield from follower.follow(moved, centre))
        if (moved := (yield from model_step(follower, centre))) is not centre:
            return moved
        if follower.grid.mask.all():
            return None
        singles = neighbours.singles.copy()
        known = [(point.f, k, point) for k, point in enumerate(singles) if point is not None]
        for _, k, point in sorted(known, key=lambda entry: entry[:2]):
            singles[k] = point = yield from self._follow(follower, point, centre, sizes)  # noqa: PLW2901
            if follower.is_better(point, centre):
                return (yield from extend(follower, centre, point, follows=True))
        return (yield from self._follow_pairs(follower, neighbours, singles, sizes))

    def _follow_pairs(
        self, follower: Follower, neighbours: Neighbours, singles: list[Point | None], sizes: Array
    ) -> Steps[Point | None]:
        """Add up two followed moves. One is followed itself if they help each other."""
        centre, grid = neighbours.centre, follower.grid
        moves = neighbours.promising_pairs(singles)[0]
        for move in moves[: 2 * moves.shape[1]]:
            parts = [singles[k] for k in np.flatnonzero(neighbours.moves @ move > 0)]
            ends = [part for part in parts if part is not None]
            x = centre.x + sum(end.x - centre.x for end in ends)
            x[grid.mask] = grid.moved(centre.x, move)[grid.mask]
            point = yield from evaluate(x, follower.barrier)
            if not point.failed and not point.f - centre.f > sum(e.f - centre.f for e in ends) / 2:
                point = yield from self._follow(follower, point, centre, sizes)
            if follower.is_better(point, centre):
                return (yield from extend(follower, centre, point, follows=True))
        return None

    def _follow(
        self, follower: Follower, point: Point, centre: Point, sizes: Array
    ) -> Steps[Point]:
        scale = follower.problem.scale
        key = (np.rint(follower.grid.indices(np.array([centre.x, point.x]))) + 0.0).tobytes()
        known = self._followed.get(key)
        if known and (np.abs(known[0] / scale - centre.x) <= _SAME_PLACE * sizes).all():
            return (yield from evaluate(known[1] / scale, follower.barrier))
        point = yield from follower.follow(point, centre)
        self._followed[key] = centre.x * scale, point.x * scale
        return point


def _check_continuous(
    follower: Follower, neighbours: Neighbours, sizes: Array, run: Circumstances
) -> Steps[Finding]:
    problem, centre, moving = follower.problem, neighbours.centre, ~follower.grid.mask
    changes = np.array([np.abs(one.c - centre.c) for one in (centre, *neighbours.singles) if one])
    spans = np.where(changes < math.inf, changes, 0.0).max(axis=0)

    def fit_tolerances(own: Array, errors: Array) -> None:
        """A constraint may depend on the grid's variables alone."""
        if run.fit_tolerances is not None:
            run.fit_tolerances(np.maximum(own, spans), np.maximum(errors, _ROUNDING * spans))

    steps = FIRST_STEP * sizes
    if not follower.has_freedom:
        fit_tolerances(np.abs(centre.c), 0 * spans)
        is_feasible = (problem.violations(centre.c) <= problem.tolerances).all()
        stop = Stop(Status.CONVERGED if is_feasible else Status.INFEASIBLE)
        return Finding(stop, Report(centre, counts=False), steps, 0.0)
    subspace = follower.subspace(centre)
    inner = replace(run, first=subspace.narrow(run.first), fit_tolerances=fit_tolerances)
    start = subspace.problem.start
    found = yield from subspace.run(check_minimum(subspace.problem, start, sizes[moving], inner))
    assert found is not None
    steps[moving], plateau = found.steps, None
    if found.plateau is not None:
        plateau = moving.copy()
        plateau[moving] = found.plateau
    return replace(found, report=subspace.widen_report(found.report), steps=steps, plateau=plateau)


def _noise_rows(noise: float, point: Point) -> Array | None:
    return np.eye(2, 1 + point.c.size) * [[noise], [0.0]] if noise else None
