"""Chooses the point that a run returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dfo_core._engine.feasibility import rank
from dfo_core._evaluations.goals import BestRow, Goals
from dfo_core._evaluations.planner import Beliefs, Planner
from dfo_core._evaluations.table import Origin
from dfo_core._evaluations.view import View
from dfo_core._numerics.arrays import Array
from dfo_core._stages.reports import Reports


@dataclass(frozen=True, eq=False)
class Answer:
    """A point and its values in the user's units, as the `goals` judge it.

    `row` is its number in the table, if it has one. `extras` are further fields for the result.
    """

    x: Array
    fun: float
    maxcv: float
    is_feasible: bool
    goals: Goals
    row: int | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    is_from_journal: bool = False
    beliefs: Beliefs | None = None


class Answers:
    """With `uses_rows`, a chosen point has the values of its row, whatever the algorithm says.

    A run that `has_verdict` has judged its point already, by the goals as they stand.
    """

    def __init__(self, view: View, reports: Reports, uses_rows: bool, planner: Planner) -> None:
        self._planner = planner
        self._view, self._reports, self._uses_rows = view, reports, uses_rows
        self._own, self._all = BestRow(view.table), BestRow(view.table)

    def own(self, has_verdict: bool) -> Answer:
        """The best of the points that the algorithm has seen, unless it chooses one."""
        view, reports, point = self._view, self._reports, self._reports.point
        goals = view.goals if has_verdict else self._own.cautious(view.goals, view.rows)
        extras = (reports.last and reports.last.extras) or {}
        if point is view.best and not view.table.is_sampled:
            row = point.row if goals is view.ranked_by else self._own.find(goals, view.rows)
            if row is not None:
                return self._of_row(goals, row, extras)
        is_unknown = view.table.is_sampled and reports.last is None
        fun, maxcv = math.nan if is_unknown else point.f / view.scales.factors[0], point.violation
        is_feasible = point.violation <= goals.tolerance
        if (row := view.row_at(point.x)) is not None:
            known = self._of_row(goals, row, extras)
            is_feasible &= known.is_feasible or goals is view.goals
            if self._uses_rows:
                fun, maxcv = fun if view.table.is_sampled else known.fun, known.maxcv
        x, maxcv = view.space.to_user(point.x), extras.get("maxcv", maxcv)
        return Answer(x, float(fun), maxcv, is_feasible, goals, row, extras)

    def believed(self, own: Answer, has_verdict: bool, early: Sequence[int]) -> Answer:
        """In stated noise: the row that one model of all believes best, with its estimate.

        A point that has been tested, or that a local algorithm has chosen, stays the answer.
        """
        is_kept = has_verdict or (self._reports.is_chosen and not early)
        beliefs = self._planner.beliefs(early, own.row if is_kept else None)
        if beliefs is None or (is_kept and own.row not in beliefs.rows):
            return replace(own, extras=own.extras | {"fun_stderr": math.nan})
        k = beliefs.rows.index(own.row) if is_kept and own.row is not None else 0
        answer = own if is_kept else self._of_row(self._view.goals, beliefs.rows[0], own.extras)
        extras = own.extras | {"fun_stderr": float(beliefs.errors[k])}
        return replace(answer, fun=float(beliefs.means[k]), extras=extras, beliefs=beliefs)

    def rival(self, own: Answer, has_verdict: bool) -> Answer | None:
        """A better row that the algorithm has not seen: the journal's, or one that came early.

        In noise it must be the journal's, and lower than luck can make it.
        """
        view, table, rows = self._view, self._view.table, range(self._view.table.count)
        goals = view.goals if has_verdict else self._all.cautious(view.goals, rows)
        if (row := self._all.find(goals, rows)) is None or row == own.row:
            return None
        is_from_journal = table.origins[row] == Origin.JOURNAL
        if self._reports.is_chosen and not is_from_journal:
            return None
        if own.row is not None and not goals.rank(table.outputs_at(row)) < self._luckiest(
            goals, own.row
        ):
            return None
        return self._of_row(goals, row, own.extras, is_from_journal)

    def _luckiest(self, goals: Goals, row: int) -> tuple[float, float]:
        """The rank that the noise could give to a point as good as this row's."""
        view, last = self._view, self._reports.last
        outputs = view.table.outputs_at(row)
        if last is None or last.noise is None:
            return goals.rank(outputs)
        luck = 2 * last.noise[0] / view.scales.factors
        slack = np.max(luck[1:] * (1.0 if goals.weights is None else goals.weights), initial=0.0)
        violation = max(float(goals.violations(outputs[None])[0] - slack), 0.0)
        return rank(float(outputs[0] - luck[0]), violation, goals.tolerance)

    def _of_row(
        self, goals: Goals, row: int, extras: dict[str, Any], is_from_journal: bool = False
    ) -> Answer:
        table = self._view.table
        outputs = table.outputs_at(row)
        c = goals.form.rows(outputs[1:])
        x, maxcv = table.points.take([row])[0], goals.form.violation(c)
        violation = maxcv if goals.weights is None else goals.form.violation(c * goals.weights)
        is_feasible = violation <= goals.tolerance
        return Answer(x, float(outputs[0]), maxcv, is_feasible, goals, row, extras, is_from_journal)
