"""Minimises an objective that is the largest of smooth pieces, without meeting its kinks.

The solver is given one more variable, a level that no piece may exceed, and lowers that. It works
in a run of its own, whose points are answered from the user's run. A change of the level alone
therefore costs no evaluation.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dfo_core._engine.protocol import Point, Report, Steps, Stop, evaluate_all
from dfo_core._engine.status import Status
from dfo_core._engine.verdict import check_stop, is_better_elsewhere
from dfo_core._evaluations.table import key_of
from dfo_core._numerics.arrays import Array
from dfo_core._problem.options import Options
from dfo_core._problem.oracle import Reading, read_value
from dfo_core._problem.outputs import EvaluationFailed, NamedOutputs, StudyNotes
from dfo_core._problem.pieces import MOST_PIECES, regrouped
from dfo_core._stages.scaled_run import ScaledRun

if TYPE_CHECKING:
    from dfo_core._run.driver import Run

_MOST_ROUNDS = 3
_NO_LIMIT = 10**9


class LargestPiece:
    """`new_run` makes a run of the same method from a function, a start and options."""

    def __init__(
        self, run: ScaledRun, options: Options, new_run: Callable[[Any, Array, Options], "Run"]
    ) -> None:
        self._run, self._view, self._options, self._new_run = run, run.view, options, new_run
        self._count = min(run.view.table.pieces[run.view.rows[0]].size, MOST_PIECES)

    def steps(self) -> Steps[Stop]:
        run, view = self._run, self._view
        if starts := run.earlier.unknown_starts(view.space.x0):
            yield from evaluate_all(view.space.to_scaled(np.array(starts)))
        for attempt in range(_MOST_ROUNDS):
            inner = self._begin(reuses=attempt > 0 or run.earlier.is_any)
            yield from self._follow(inner)
            stop, answer = inner.own_answer()
            if not inner.has_verdict:
                return stop
            last = self._report(inner, (yield from self._points([answer.x]))[0])
            yield last
            if not is_better_elsewhere(run.problem, last, view.best):
                break
        if stop.status == Status.INFEASIBLE and view.best.violation <= view.goals.tolerance:
            return Stop(Status.STALLED, "It came to rest at an infeasible point.")
        return check_stop(run.problem, stop, last, last.is_noisy)

    def _begin(self, reuses: bool) -> "Run":
        view, given, space = self._view, self._options, self._view.space
        x = view.table.points.take([cast(int, view.best.row)])[0]
        options: dict[str, Any] = {
            "bounds": [*zip(space.user_lower, space.user_upper, strict=True), (None, None)],
            "maxfev": _NO_LIMIT,
            "tol": given.get("tol"),
            "seed": int(self._run.problem.rng.integers(2**32)),
        }
        last = {"integrality": False, "granularity": 0.0, "log_scale": False, "categorical": False}
        for key, value in (last | {"x_scale": abs(view.best.f) or 1.0}).items():
            if (own := given.get(key)) is not None:
                options[key] = np.append(np.broadcast_to(cast(Any, own), x.shape), value)
        if (choices := given.get("choices")) is not None:
            options["choices"] = [*choices, None]
        if reuses:
            rows = [row for row in (*view.guides, *view.rows) if row in view.table.pieces]
            rows = [row for row in rows if row not in view.table.failures]
            levels = view.table.outputs(rows)[:, 0]
            values = [self._lifted(row, level) for row, level in zip(rows, levels, strict=True)]
            options["reuse"] = np.column_stack([view.table.points.take(rows), levels]), values
        inner = self._new_run(self._lifted, np.append(x, view.best.f), cast(Options, options))
        inner.workers, inner.other_budget = self._run.problem.workers, self._run.problem.remaining
        return inner

    def _follow(self, inner: "Run") -> Steps[None]:
        """Answer the inner run's jobs, and report each of its iterations."""
        iterations = 0
        while jobs := inner.ask():
            points = yield from self._points([job.x for job in jobs])
            for job, point in zip(jobs, points, strict=True):
                reading = Reading([])
                try:
                    if point.f == math.inf or point.row is None:
                        raise EvaluationFailed("it has no value")
                    read_value(self._lifted(point.row, job.x[-1]), reading)
                except EvaluationFailed as failure:
                    reading.failure = str(failure)
                inner.tell(job, reading)
            if inner.reports.nit > iterations:
                iterations = inner.reports.nit
                yield Report(self._view.best)

    def _points(self, xs: list[Array]) -> Steps[list[Point]]:
        """The points of the user's run. A known one is not rounded by a change of scale."""
        view = self._view
        rows = [view.table.find(key_of(x[:-1])) for x in xs]
        new = [view.space.to_scaled(x[:-1]) for x, row in zip(xs, rows, strict=True) if row is None]
        found = iter((yield from evaluate_all(new)) if new else ())
        return [next(found) if row is None else view.at(row) for row in rows]

    def _lifted(self, row: int, level: float) -> NamedOutputs:
        goals, table = self._view.goals, self._view.table
        ineq, eq = np.split(goals.form.rows(table.outputs_at(row)[1:]), [goals.form.n_ineq])
        pieces = regrouped(table.pieces[row], self._count) - level
        # The user's tolerances are not for the pieces, which are in the objective's units.
        is_given = self._run.settings.is_tolerance_given
        own = np.nan * goals.tolerances if goals.stated is None else goals.stated
        own = np.maximum(goals.tolerances, 1e-200) if is_given else own
        notes = StudyNotes((), np.append(np.nan * pieces, own))
        return NamedOutputs(level, np.append(pieces, ineq), eq, None, notes)

    def _report(self, inner: "Run", point: Point) -> Report:
        """Take over the tolerances and the noise that the inner run has measured."""
        view, count, last = self._view, self._count, inner.reports.last
        view.scales.settle(inner.view.goals.tolerances[count:])
        view.choose_best()
        self._run.reports.add_comparisons(inner.reports.comparisons)
        report, factors = (
            Report(view.at(cast(int, point.row)), counts=False),
            inner.view.scales.factors,
        )
        if last is not None and last.multipliers is not None:
            report.multipliers = (last.multipliers * factors[1:] / factors[0])[count:]
        if last is not None and last.noise is not None:
            noise = last.noise / factors
            report.noise = np.column_stack([noise[:, : 1 + count].max(1), noise[:, 1 + count :]])
        return report
