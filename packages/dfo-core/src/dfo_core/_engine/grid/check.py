"""The test for success on a grid: no neighbour is better, even after the others have followed."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dfo_core._engine.grid.descent import extend
from dfo_core._engine.grid.following import Follower
from dfo_core._engine.grid.model_step import model_step
from dfo_core._engine.grid.neighbours import Neighbours
from dfo_core._engine.grid.noise import may_be_luck, repeat
from dfo_core._engine.grid.subspace import Subspace
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Report, Steps, Stop, evaluate
from dfo_core._engine.status import Status
from dfo_core._engine.success.check import Circumstances, Finding, check_minimum
from dfo_core._engine.success.probes import FIRST_STEP
from dfo_core._numerics.arrays import Array, Mask

# A neighbour need not be followed again while the centre stays within this share of its sizes.
_SAME_PLACE = 0.05
# A constraint is exact to this share of what a step on the grid does to it.
_ROUNDING = 1e-12
_MOST_NOISY_MOVES = 20
_ALL_FAIL = "Every neighbour of x on the grid has failed."


class GridCheck:
    """Tests a point on the grid, and remembers for a run which neighbours were followed in vain."""

    def __init__(self, algorithm: Callable[[Problem], Steps[Stop]]) -> None:
        self._algorithm = algorithm
        self._noise: Array | None = None
        # By the indices of centre and neighbour: the two points, times their scales.
        self._followed: dict[bytes, tuple[Array, Array]] = {}

    def run(
        self, problem: Problem, point: Point, sizes: Array, run: Circumstances, noise: float
    ) -> Steps[Finding]:
        """Test `point` as `check_minimum` does. `noise` bounds the objective's, as far as known."""
        assert problem.grid is not None
        if (nominal := problem.grid.nominal).all():
            is_feasible = (problem.violations(point.c) <= problem.tolerances).all()
            stop = Stop(Status.CONVERGED if is_feasible else Status.INFEASIBLE)
            return Finding(stop, Report(point, counts=False), FIRST_STEP * sizes, 0.0)
        if nominal.any():
            subspace = Subspace(problem, point, ~nominal)
            check = partial(self.run, noise=noise) if subspace.problem.grid else check_minimum
            self._followed.clear()
            return (yield from _check_within(subspace, ~nominal, sizes, run, check))
        follower = Follower(problem, self._algorithm, run.limits)
        if self._noise is not None and self._noise.any():
            return (yield from _check_in_noise(follower, point, sizes, run, self._noise))
        follower.margin, best = 2 * noise, point
        while True:
            neighbours = Neighbours(follower, best)
            if (better := (yield from self._find_better(follower, neighbours, sizes))) is None:
                break
            yield Report(best := better, noise=_noise_rows(noise, point))
        if best is not point:
            report = Report(best, noise=_noise_rows(noise, point), counts=False)
            return Finding(None, report, FIRST_STEP * sizes, follower.margin)
        is_open = self._noise is None and not follower.has_freedom
        if is_open and run.forget is not None and (yield from may_be_luck(neighbours)):
            self._noise = yield from repeat(point, run.forget)
            if self._noise.any():
                return (yield from _check_in_noise(follower, point, sizes, run, self._noise))
        if neighbours.has_better:
            return Finding(None, Report(neighbours.best, counts=False), FIRST_STEP * sizes, 0.0)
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
        if (met := (yield from follower.meet_linear(centre))) is not centre:
            met = yield from follower.follow(met, centre)
            if follower.is_better(met, centre):
                return met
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
    inner = replace(run, fit_tolerances=fit_tolerances)
    return (yield from _check_within(follower.subspace(centre), moving, sizes, inner))


def _check_within(
    subspace: Subspace,
    moving: Mask,
    sizes: Array,
    run: Circumstances,
    check: Callable[..., Steps[Finding]] = check_minimum,
) -> Steps[Finding]:
    """Test the start of `subspace` in its variables, the `moving` ones."""
    problem, steps = subspace.problem, FIRST_STEP * sizes
    run = replace(run, first=subspace.narrow(run.first))
    found = yield from subspace.run(check(problem, problem.start, sizes[moving], run))
    assert found is not None
    steps[moving], plateau = found.steps, None
    if found.plateau is not None:
        plateau = moving.copy()
        plateau[moving] = found.plateau
    return replace(found, report=subspace.widen_report(found.report), steps=steps, plateau=plateau)


def _check_in_noise(
    follower: Follower, point: Point, sizes: Array, run: Circumstances, noise: Array
) -> Steps[Finding]:
    """Move by clear steps on the grid. Variables whose step the noise hides count as continuous."""
    problem, levels = follower.problem, np.array([noise, 0 * noise])
    follower.margin = 2 * noise[0]
    for _ in range(_MOST_NOISY_MOVES):
        yield Report(point := (yield from evaluate(point.x)), noise=levels, counts=False)
        neighbours = Neighbours(follower, point)
        yield from neighbours.try_singles()
        if not neighbours.has_better:
            yield from neighbours.try_pairs()
        if neighbours.has_better:
            point = yield from extend(follower, point, neighbours.best, follows=False)
            continue
        is_fine = np.zeros(point.x.size, bool)
        for one, move in zip(neighbours.singles, neighbours.moves, strict=True):
            is_hidden = one is not None and one.f - point.f < 2 * follower.margin
            if is_hidden and (neighbours.has_room(3 * move) or neighbours.has_room(-3 * move)):
                is_fine[np.flatnonzero(follower.grid.mask)[np.abs(move).argmax()]] = True
        if not is_fine.any():
            is_feasible = (problem.violations(point.c) <= problem.tolerances + 2 * noise[1:]).all()
            stop = Stop(Status.NOISE_FLOOR if is_feasible else Status.INFEASIBLE)
            return Finding(stop, Report(point, noise=levels, counts=False), sizes, follower.margin)
        subspace = Subspace(problem, point, is_fine, follower.barrier)
        steps = follower.grid.spacing(point.x)[is_fine]
        inner = replace(run, measured_noise=noise, earlier_steps=2 * steps)
        found = yield from _check_within(subspace, is_fine, sizes, inner)
        if found.stop is not None:
            return found
        point = found.report.point
    report = Report(point, noise=levels, counts=False)
    return Finding(Stop(Status.STALLED, "The values are noisy."), report, sizes, follower.margin)


def _noise_rows(noise: float, point: Point) -> Array | None:
    return np.eye(2, 1 + point.c.size) * [[noise], [0.0]] if noise else None
