"""Returning nothing worse than the journal's best, after a run that has left some of it unused."""

import math
from itertools import chain
from typing import Any

import numpy as np

from dfo_core._engine.protocol import Point, Report
from dfo_core._engine.status import Status
from dfo_core._engine.verdict import is_better_elsewhere
from dfo_core._journal.records import Iterate
from dfo_core._journal.replay import Journal
from dfo_core._numerics.arrays import Array
from dfo_core._results.messages import MESSAGES
from dfo_core._results.result import Result
from dfo_core._run.driver import Run

# What these say of the run's own point does not hold for another.
_OF_OWN_POINT = (Status.CONVERGED, Status.NOISE_FLOOR, Status.FAILED_START)


def use_better_journal_point(result: Result, run: Run, journal: Journal) -> None:
    """Put the journal's point into `result`, if it is the better one."""
    if journal.diverged:
        result.message += " The run diverged from its journal."
    # Another run's estimate says nothing about this run's target.
    if not any(journal.unused()) or (result.status == Status.TARGET and run.log.is_sampled):
        return
    with np.errstate(all="ignore"):
        better = (_better_iterate if run.log.is_sampled else _better_point)(result, run, journal)
        if better is None:
            return
        is_same = result.success and _is_same_solution(run, better)
    # A lower feasible value meets the target too, wherever it is.
    stands = is_same or result.status == Status.TARGET
    if not is_same:
        result.update(multipliers=None, stationarity=None, jac=None)
        result.update(dict.fromkeys(result.keys() & {"residual_jac", "covariance"}))
    result.update(better, active_bounds=run.space.active_bounds(better["x"]))
    if not stands:
        result.success = False
        is_feasible = result.maxcv <= run.settings.feasibility_tol
        is_refuted = result.status == Status.INFEASIBLE and is_feasible
        if is_refuted or result.status in _OF_OWN_POINT:
            result.status = Status.STALLED
        result.message = MESSAGES[result.status]
        result.message += "" if is_feasible else " The point x is not feasible."
        result.message += run.builder.describe_failures()
    result.message += " The point x is from the journal, and better than this run's own."


def _better_point(result: Result, run: Run, journal: Journal) -> dict[str, Any] | None:
    found = (
        (entry.evaluation.x, entry.evaluation.fun, journal.violation(entry), entry)
        for entry in journal.unused()
        if entry.kind == "point" and not math.isnan(entry.evaluation.fun)
        if run.space.contains(entry.evaluation.x)
    )
    best = run.log.best
    own_best = run.space.to_user(best.x), *run.builder.users_values(best), None
    x, fun, maxcv, entry = min(chain([own_best], found), key=lambda point: run.rank(*point[1:3]))
    # In noise, a point must be lower than luck can make it.
    last = run.builder.last
    luck = (
        np.zeros(1)
        if last is None or last.noise is None
        else 2 * last.noise[0] / run.log.scales.factors
    )
    own = result.fun - luck[0], max(result.maxcv - luck[1:].max(initial=0.0), 0.0)
    if maxcv == math.inf or not run.rank(fun, maxcv) < run.rank(result.fun, result.maxcv):
        return None
    if luck.any() and not run.rank(fun, maxcv) < run.rank(*own):
        return None
    better = {"x": x.copy(), "fun": fun, "maxcv": maxcv}
    if run.log.is_fit:
        residuals = run.log.residuals_at(x) if entry is None else entry.reading.residuals
        better["residuals"] = None if residuals is None else residuals.copy()
    return better


def _better_iterate(result: Result, run: Run, journal: Journal) -> dict[str, Any] | None:
    """Estimates are compared only between runs that converged. Otherwise the longer run wins."""

    def merit(fun: float, maxcv: float, success: bool, nfev: int) -> tuple[float, ...]:
        return run.rank(fun, maxcv)[0], not success, fun if success else -nfev

    wanted = {iterate.x.tobytes() for iterate in journal.contents.iterates.values()}
    points = {
        key: entry
        for entry in journal.entries()
        if entry.kind == "point" and (key := entry.evaluation.x.tobytes()) in wanted
    }
    best, better = merit(result.fun, result.maxcv, result.success, result.nfev), None
    for iterate in journal.contents.iterates.values():
        entry = points.get(iterate.x.tobytes())
        maxcv = iterate.maxcv if entry is None else journal.violation(entry)
        if run.method.keeps_argument:  # The point's record lacks the worst `Outputs.ineq`.
            maxcv = max(maxcv, iterate.maxcv)
        theirs = merit(iterate.fun, maxcv, iterate.success, iterate.nfev)
        is_own = (iterate.x == result.x).all() and not math.isnan(result.fun)
        if maxcv < math.inf and theirs < best and run.space.contains(iterate.x) and not is_own:
            if run.method.keeps_argument and not _is_comparable(iterate, result, journal):
                continue
            own = dict.fromkeys(run.builder.last.extras or ()) if run.builder.last else {}
            point = {"x": iterate.x.copy(), "fun": iterate.fun, "maxcv": maxcv}
            best, better = theirs, own | iterate.extras | point
    return better


def _is_comparable(iterate: Iterate, result: Result, journal: Journal) -> bool:
    """Whether the journal has tried `iterate` against just the scenarios that this run has used.

    Otherwise its worst case may be lower for a smaller set, or for a search that missed a peak.
    """
    evaluation = (entry.evaluation for entry in journal.entries())
    tried = [one for one in evaluation if (one.x == iterate.x).all()]
    if any(one.fun > iterate.fun for one in tried):
        return False
    theirs = {one.u.tobytes() for one in tried if one.u is not None}
    return result.history.u is None or theirs == {u.tobytes() for u in result.history.u}


def _is_same_solution(run: Run, better: dict[str, Any]) -> bool:
    """Whether the stopping test that the run has met speaks for that point too."""
    if run.problem is None or run.builder.is_chosen:
        return False
    last = run.builder.last or Report(run.problem.start)
    x: Array = run.space.to_scaled(better["x"])
    return not is_better_elsewhere(
        run.problem, last, Point(x, better["fun"] / run.problem.value_scale, last.point.c, 0.0)
    )
