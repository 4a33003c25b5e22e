"""From the state of a run to its `Result`."""

from collections.abc import Sequence

import numpy as np

from dfo_core._engine.protocol import Stop
from dfo_core._engine.status import Status
from dfo_core._evaluations.front import FrontRows
from dfo_core._evaluations.recorder import Recorder
from dfo_core._evaluations.view import View
from dfo_core._measures.criticality import box_decrease
from dfo_core._problem.options import Settings
from dfo_core._results.failure_summary import FailureSummary
from dfo_core._results.history import History
from dfo_core._results.messages import MESSAGES
from dfo_core._results.noise import Noise
from dfo_core._results.result import Result
from dfo_core._run.answer import Answer
from dfo_core._run.best_by_option import best_by_option
from dfo_core._run.fit_result import add_fit
from dfo_core._run.front_result import add_front, describe_front
from dfo_core._stages.reports import Reports

_BUDGETS = (Status.MAXFEV, Status.MAXITER, Status.MAXTIME)


class ResultBuilder:
    def __init__(
        self,
        view: View,
        recorder: Recorder,
        reports: Reports,
        settings: Settings,
        seeks_front: bool,
    ) -> None:
        self._view, self._recorder, self._reports = view, recorder, reports
        self._settings = settings
        table = view.table
        self._fronts = (FrontRows(table), FrontRows(table)) if seeks_front else None
        self._failures = [FailureSummary(table, table.paid, "evaluations")]
        if table.is_sampled:  # The history then leaves out the constraints.
            self._failures.append(
                FailureSummary(table, view.rows, "evaluations of the constraints")
            )

    def describe_failures(self) -> str:
        return "".join(summary.describe() for summary in self._failures)

    def is_success(self, stop: Stop, answer: Answer) -> bool:
        return bool(answer.is_feasible and stop.status in self._settings.successes)

    def result(
        self,
        stop: Stop,
        answer: Answer,
        early: Sequence[int] | None = None,
        has_slopes: bool = True,
    ) -> Result:
        """The result at `answer`, with the `early` rows that wait for their turn to be counted.

        If those are given, a front is that of the whole table, and not only of the counted rows.
        """
        front = None if self._fronts is None else self.front(answer, early is not None)
        early = early or ()
        space, table, reports = self._view.space, self._view.table, self._reports
        message = f"{MESSAGES[stop.status]} {stop.detail}".strip()
        if front is not None:
            message = describe_front(stop, answer, len(front))
        elif answer.is_feasible and stop.status in _BUDGETS and reports.expected_gain is not None:
            message += _describe_gain(reports.expected_gain())
        elif not answer.is_feasible and stop.status == Status.NOISE_FLOOR:
            message += " The point x is feasible only within the noise: raise feasibility_tol."
        elif not answer.is_feasible and answer.maxcv > 0 and stop.status != Status.INFEASIBLE:
            message += " The point x is not feasible."
        result = Result(
            x=answer.x,
            fun=answer.fun,
            maxcv=answer.maxcv,
            success=self.is_success(stop, answer),
            status=stop.status,
            message=message + self._describe_reuse() + self.describe_failures(),
            nfev=table.spent + sum(table.costs[row] for row in early),
            njev=self._recorder.derivatives.count,
            nit=reports.nit,
            history=History(table, answer.goals, [*table.paid, *early] if early else table.paid),
            active_bounds=space.active_bounds(answer.x),
            multipliers=None,
            stationarity=None,
            noise=None,
            jac=None,
        )
        if front is not None:
            add_front(result, table, answer, front)
            return result
        result.update(answer.extras)
        if space.region.multiples.nominal.any():
            result["options"] = best_by_option(table, answer, [*table.paid, *early])
        if (last := reports.last) is not None and last.noise is not None:
            factors, form = self._view.scales.factors, self._view.goals.form
            result.noise = Noise(*map(form.to_outputs, last.noise / factors))
        if has_slopes:
            self._add_slopes(result)
        if self._recorder.residual_count:
            residuals = None if answer.row is None else table.residuals.get(answer.row)
            add_fit(
                result, residuals, reports if has_slopes else None, self._settings.absolute_sigma
            )
        return result

    def front(self, answer: Answer, is_whole: bool) -> list[int]:
        assert self._fronts is not None
        table = self._view.table
        rows = range(table.count) if is_whole else table.paid
        return self._fronts[is_whole].find(answer.goals, rows)

    def _describe_reuse(self) -> str:
        if not (count := len(self._view.table.reused)):
            return ""
        text = f" {count} earlier evaluation{'s were' if count > 1 else ' was'} reused."
        if names := self._reports.contradicted() or sorted(self._view.contradicted):
            text += (
                f" New values contradict those of {' and '.join(names)}, so x rests on new ones."
            )
        return text

    def _add_slopes(self, result: Result) -> None:
        space, reports, form = self._view.space, self._reports, self._view.goals.form
        factors, is_stepped = self._view.scales.factors, space.is_stepped[space.free]
        if reports.jac is not None:
            result.jac = np.full(space.x0.size, np.nan)
            result.jac[space.free] = np.where(is_stepped, np.nan, reports.jac)
        if reports.slopes is not None:
            at, gradient = reports.slopes
            room = np.array([space.user_lower, space.user_upper]) - space.to_user(at)
            gradient = gradient * ~is_stepped / space.rates(at) / factors[0]
            result.stationarity = box_decrease(gradient, *room[:, space.free])
        if reports.last is not None and reports.last.multipliers is not None:
            own, more = np.split(reports.last.multipliers, [factors.size - 1])
            result.multipliers = form.user_multipliers(own * factors[1:] / factors[0])
            result.multipliers += [more, np.empty(0)] if more.size else []


def _describe_gain(gain: float | None) -> str:
    if gain is None:
        return " The evaluations near x do not tell how much is left to gain."
    return f" Models of the evaluations expect to gain about {gain:.2g} more near x."
