"""Compares a run with samples to the earlier runs in its journal, since no one row ranks it."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dfo_core._evaluations.table import State, Table, column
from dfo_core._journal.records import Iterate
from dfo_core._run.answer import Answer


def better_iterate(
    own: Answer, success: bool, table: Table, iterates: Iterable[Iterate], count: int
) -> Answer | None:
    """The best earlier run's point, if it beats `own`. The journal's rows are the first `count`.

    A feasible run wins first. Estimates are compared only between runs that converged, and
    otherwise the longer run wins.
    """
    goals, better = own.goals, None
    rows = np.flatnonzero(column(table.states, np.uint8, range(count)) != State.VOID)
    xs = table.points.take(rows.tolist())
    best = _merit(own, success, table.spent)
    for one in iterates:
        here = rows[(xs == one.x).all(axis=1)].tolist()
        theirs = replace(own, x=one.x.copy(), fun=one.fun, row=None, is_from_journal=True)
        is_feasible, maxcv = one.feasible and one.maxcv <= goals.tolerance, one.maxcv
        if points := [row for row in here if not table.costs[row]][-1:]:
            # Today's limits judge the constraints on x. Only the iterate knows `Outputs.ineq`.
            excess = goals.excesses(table, points)[0]
            if not table.arguments:
                is_feasible, maxcv = True, 0.0
            maxcv = max(maxcv, goals.form.violation_of(table.outputs_at(points[0])[1:]))
            is_feasible, maxcv = is_feasible and not excess, maxcv if excess < math.inf else excess
        extras = dict.fromkeys(own.extras) | one.extras | {"maxcv": maxcv}
        theirs = replace(theirs, maxcv=maxcv, is_feasible=is_feasible, extras=extras)
        is_own = (one.x == own.x).all() and not math.isnan(own.fun)
        is_allowed = maxcv < math.inf and (goals.region is None or goals.region.contains(one.x))
        merit = _merit(theirs, one.success, one.nfev)
        if is_allowed and not is_own and merit < best and _is_comparable(one, table, here):
            best, better = merit, theirs
    return better


def _merit(answer: Answer, success: bool, nfev: int) -> tuple[float, bool, float]:
    excess = math.inf if math.isnan(answer.fun) else 0.0 if answer.is_feasible else answer.maxcv
    return excess, not success, answer.fun if success else -nfev


def _is_comparable(iterate: Iterate, table: Table, rows: list[int]) -> bool:
    """Whether the `rows` at `iterate` have just the scenarios that this run has used, if any.

    Otherwise its worst case may be lower for a smaller set, or for a search that missed a peak.
    """
    us = table.arguments
    tried = [row for row in rows if row in us]
    if (table.outputs(tried)[:, 0] > iterate.fun).any():
        return False
    return not (us and table.paid) or {us[row] for row in tried} == {us[row] for row in table.paid}
