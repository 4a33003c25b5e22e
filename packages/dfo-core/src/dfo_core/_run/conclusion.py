"""A run's result among all the rows of its table, and what its journal is told of it."""

import math
from collections.abc import Sequence
from dataclasses import replace

from dfo_core._engine.protocol import Point, Report, Stop
from dfo_core._engine.status import Status
from dfo_core._engine.verdict import is_better_elsewhere
from dfo_core._evaluations.table import Origin
from dfo_core._journal.journal import Journal
from dfo_core._journal.run_notes import Ending, Standing
from dfo_core._results.result import Result
from dfo_core._run.answer import Answer
from dfo_core._run.driver import Run
from dfo_core._run.earlier_runs import better_iterate
from dfo_core._run.fit_result import strong_correlations

# What these say of the run's own point does not hold for another.
_OF_OWN_POINT = (Status.CONVERGED, Status.NOISE_FLOOR, Status.FAILED_START)


def conclude(
    run: Run, journal: Journal | None, early: Sequence[int], remarks: str
) -> tuple[Result, Answer]:
    """The result, which is no worse than the journal's best. `remarks` go into its message."""
    stop, own = run.own_answer()
    answer, has_slopes = best_answer(run, journal, stop, own, early), True
    is_told = run.origin == Origin.TOLD
    if count := len(run.earlier.counted):
        where = " of its journal" * (not is_told)
        remarks += f" It went on from {count} earlier evaluation{'s' * (count > 1)}{where}."
    elif journal is not None and journal.diverged:
        remarks += " The run diverged from its journal."
    if journal is not None and answer.is_from_journal and not run.method.seeks_front:
        if not is_told or stop.status != Status.RUNNING:
            remarks += " The point x is from the journal, and better than this run's own."
        has_slopes = run.builder.is_success(stop, own) and _is_same_solution(run, answer)
        is_refuted = stop.status == Status.INFEASIBLE and answer.is_feasible
        # A lower feasible value meets the target too, wherever it is.
        if not has_slopes:
            stop = Stop(
                Status.STALLED if is_refuted or stop.status in _OF_OWN_POINT else stop.status
            )
        if (row := answer.row) is not None and (
            residuals := journal.replay.reading(row).residuals
        ) is not None:
            run.table.residuals.add(row, residuals, is_best=True)
    result = run.builder.result(stop, answer, early, has_slopes)
    result.message += remarks
    if run.method.revise is not None:
        run.method.revise(result)
    is_raised = result.maxcv > max(answer.maxcv, answer.goals.tolerance) and not result.success
    return result, replace(answer, is_feasible=False) if is_raised else answer


def best_answer(
    run: Run, journal: Journal | None, stop: Stop, own: Answer, early: Sequence[int]
) -> Answer:
    """The run's `own` answer, unless the table has a better one that its algorithm has not seen."""
    if run.settings.noise_sd is not None:
        return run.answers.believed(own, run.has_verdict or stop.status == Status.TARGET, early)
    has_unused = journal is not None and bool(run.earlier.counted or journal.replay.has_unused)
    if not run.table.is_sampled:
        return ((has_unused or bool(early)) and run.answers.rival(own, run.has_verdict)) or own
    # Another run's estimate says nothing about this run's target.
    if journal is None or not has_unused or stop.status == Status.TARGET:
        return own
    success, iterates = run.builder.is_success(stop, own), journal.contents.iterates.values()
    count = len(journal.replay.rows.numbers)
    return better_iterate(own, success, run.table, iterates, count) or own


def standing_of(run: Run, journal: Journal, early: Sequence[int] = ()) -> Standing:
    """What a reader of the journal must know besides the rows, to name the run's answer."""
    goals = run.view.goals
    tolerances = goals.tolerances.tolist() if goals.own_tolerances is not None else []
    if run.settings.noise_sd is None and (not run.reports.is_chosen or run.reports.last is None):
        return Standing(tolerances)
    one = best_answer(run, journal, *run.own_answer(), early)
    return Standing(tolerances, one.x.tolist(), one.fun, float(one.maxcv), bool(one.is_feasible))


def ending_of(run: Run, result: Result, answer: Answer, error: BaseException | None) -> Ending:
    """`error` has ended the run early."""
    message, errors, residuals = result.message, result.get("stderr"), result.get("residuals")
    x, fun = (answer.x, answer.fun) if run.method.seeks_front else (result.x, result.fun)
    if error is not None:
        cause = "Ctrl-C" if isinstance(error, KeyboardInterrupt) else "An error"
        message = f"{cause} ended the run. The same command resumes it."
    return Ending(
        answer.goals.tolerances.tolist(),
        x.tolist(),
        float(fun),
        float(result.maxcv),
        bool(answer.is_feasible and math.isfinite(fun)),
        bool(result.success),
        result.status.name,
        message,
        message.replace(run.builder.describe_failures(), "", 1),
        int(result.nfev),
        [] if errors is None else errors.tolist(),
        [minimum.x.tolist() for minimum in result.get("minima") or ()],
        [] if residuals is None else residuals.tolist(),
        [] if errors is None else strong_correlations(result.covariance),
        result.get("degrees_of_freedom"),
        run.settings.absolute_sigma,
        result.get("fun_stderr", math.nan),
        [
            [i, k, one.x.tolist(), one.fun]
            for i, row in result.get("options", {}).items()
            for k, one in row.items()
        ],
    )


def _is_same_solution(run: Run, other: Answer) -> bool:
    """Whether the stopping test that the run has met speaks for another point too."""
    if run.problem is None or run.reports.is_chosen:
        return False
    last = run.reports.last or Report(run.problem.start)
    point = Point(
        run.space.to_scaled(other.x), other.fun / run.problem.value_scale, last.point.c, 0.0
    )
    return not is_better_elsewhere(run.problem, last, point)
