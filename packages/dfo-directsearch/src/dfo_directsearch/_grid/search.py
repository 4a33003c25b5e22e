"""Model steps in all variables, until the coarsest on the grid rest; then in the others."""

import math
from collections.abc import Callable
from dataclasses import replace

from dfo_core import Status
from dfo_core.engine import Point, Problem, Report, Steps, Stop, Subspace
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._contest import Contest
from dfo_directsearch._grid.region import GridRegion
from dfo_directsearch._parameters import Parameters
from dfo_directsearch._polytope import Polytope
from dfo_directsearch._run_state import RunState
from dfo_directsearch._search.long_steps import LongSteps

Iterate = Callable[[Parameters, Contest | None, Problem, list[Point]], Steps[Stop]]


def search_grid(
    continuous: Iterate,
    parameters: Parameters,
    contest: Contest | None,
    problem: Problem,
    earlier: list[Point],
) -> Steps[Stop]:
    if problem.grid is None:
        return (yield from continuous(parameters, contest, problem, earlier))
    state = RunState(parameters, problem, contest, earlier)
    region, long_steps = GridRegion(state), LongSteps(state)
    yield from region.explore()
    level = math.inf if contest is None else contest.level
    while True:
        is_jammed = yield from _descend(region, problem, contest, long_steps)
        if not is_jammed:
            if region.centre.f > level:
                break
            if (yield from region.poll(state.points_at_once)):
                continue
            is_infeasible = region.centre.violation > problem.feasibility_tol
            has_cause = is_infeasible or region.jumps.is_found or region.boundary.is_near
            if not (has_cause and level == math.inf and long_steps.is_promising):
                break
        yield from region.begin_anew((yield from long_steps.run(region.centre)))
    moving, point = ~region.coarse, region.centre
    if not moving.any():
        point = min([point, *state.recent.points()], key=problem.rank)
    yield Report(point)
    if not moving.any() or (contest is not None and contest.is_known(point)):
        if contest is not None:
            contest.is_located = point.f <= level
        return Stop(Status.CONVERGED)
    subspace = Subspace(problem, point, moving)
    if not Polytope(subspace.problem).basis.size:  # Kept equalities leave the others no choice.
        return Stop(Status.CONVERGED)
    inner = contest and Contest(subspace.problem.archive, contest.spans[moving], level)
    parameters = replace(parameters, initial_step=min(parameters.initial_step, 2 * region.radius))
    within = [subspace.narrow(one) for one in earlier if (one.x == point.x)[~moving].all()]
    steps = search_grid(continuous, parameters, inner, subspace.problem, within)
    stop = yield from subspace.run(steps)
    if contest is not None and inner is not None:
        contest.is_located = inner.is_located
    assert stop is not None
    return stop


def _descend(
    region: GridRegion, problem: Problem, contest: Contest | None, long_steps: LongSteps
) -> Steps[bool]:
    """Take model steps. Returns whether they stopped early, to leave the rest to `long_steps`."""
    size, marks, waited, rested = region.shape.axes.shape[1], [region.centre], 0, 0
    level = math.inf if contest is None else contest.level
    while waited <= tuning.PATIENCE * (size + 2) and rested <= tuning.PATIENCE_ON_GRID * (size + 1):
        old = region.centre
        yield from region.advance()
        new, waited = region.centre, waited + 1
        rested += region.radius <= region.least_radius
        if all(_has_gained(problem, mark, new, level) for mark in marks):
            marks, waited = [*marks[-2 * tuning.REMEMBERED_STEPS :], new], 0
            rested *= (new.x == old.x)[region.coarse].all()
        yield Report(new)
        if contest is not None and contest.is_known(new):
            break
        is_blind = region.jumps.is_found and region.radius <= tuning.HANDOVER / 2
        if is_blind and level == math.inf and long_steps.is_promising:
            return True
    return False


def _has_gained(problem: Problem, old: Point, new: Point, level: float) -> bool:
    """Whether value or violation has fallen. Prices change, so a merit could hide a circle."""
    if (
        old.violation > problem.feasibility_tol
        and new.violation < (1 - tuning.SETTLED) * old.violation
    ):
        return True
    least = problem.tol * min(problem.value_size(new.f), abs(new.f))
    return old.f - new.f > max(least, tuning.RIVAL_GAIN * (new.f - level))
