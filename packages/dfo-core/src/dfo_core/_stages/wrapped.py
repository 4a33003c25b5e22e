"""Runs an algorithm within its stages."""

from dataclasses import replace
from functools import partial

from dfo_core._engine.protocol import Report, Steps, Stop
from dfo_core._engine.status import Status
from dfo_core._engine.verdict import check_stop
from dfo_core._stages.fitting import Fitting
from dfo_core._stages.method import Method
from dfo_core._stages.scaled_run import ScaledRun
from dfo_core._stages.scales import Scales
from dfo_core._stages.stage import Search, Start
from dfo_core._stages.success_test import SuccessTest, check_continuous


def wrap(method: Method, run: ScaledRun) -> Search:
    def bare(start: Start) -> Steps[Stop]:
        if start is Start.AT_REST and run.is_tested:
            run.skip_algorithm()
            return Stop(Status.CONVERGED)
        return (yield from method.algorithm(run.problem))

    search = Search(bare, partial(check_continuous, run))
    for stage in reversed(method._stages):
        search = stage._wrap(run, search)
        if isinstance(stage, SuccessTest) and run.problem.start.residuals is not None:
            takes_over = stage.ends_early and method.stated_noise is None
            at_once = any(
                isinstance(one, Scales) and one.starts_with_slopes for one in method._stages
            )
            search = replace(search, run=Fitting(run, search.run, takes_over, at_once).steps)
    return search


def run_to_end(search: Search, run: ScaledRun) -> Steps[Stop]:
    """A claim that no test has examined must at least agree with the run's best point."""
    start = run.problem.start
    if search.needs_variables and not (start.x.size or run.view.table.is_sampled):
        fixed = Stop(Status.CONVERGED, "The bounds fix every variable.")
        return check_stop(run.problem, fixed, Report(start), chosen=False)
    stop = yield from search.run(Start.FIRST)
    last = run.reports.last or Report(run.problem.start)
    return stop if run.is_tested else check_stop(run.problem, stop, last, run.reports.is_chosen)
