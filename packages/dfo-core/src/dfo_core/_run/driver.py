"""The state machine between every algorithm and whatever evaluates its points."""

import contextvars
import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from dfo_core._engine.method import Method
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Calls, Point, Report, Request, Steps, Stop
from dfo_core._engine.status import Status
from dfo_core._engine.verdict import is_unbounded
from dfo_core._problem.constraints import read_constraints
from dfo_core._problem.derivatives import read_objective
from dfo_core._problem.jobs import Job, PointJob
from dfo_core._problem.options import Options, read_settings
from dfo_core._problem.oracle import Oracle, Reading
from dfo_core._problem.refusals import (
    bounds_only,
    no_equalities,
    no_search,
    refuse_second_argument,
    refuse_unsupported,
)
from dfo_core._problem.scipy_options import translate_options
from dfo_core._problem.variables import SearchSpace
from dfo_core._results.history import Evaluation
from dfo_core._results.result import Result
from dfo_core._run.callback import read_callback
from dfo_core._run.evaluation_log import EvaluationLog
from dfo_core._run.progress import Observer, ProgressBar
from dfo_core._run.result_builder import ResultBuilder
from dfo_core._run.runner import Runner
from dfo_core._run.start_search import StartSearch
from dfo_core._run.target import TargetTest

# An algorithm that pays for nothing would outlast every budget. Halving a step from the largest
# float to the smallest takes about 2,100 rounds, so this many is a cycle.
_MOST_IDLE_ROUNDS = 5000


class Run:
    """A run as a state machine: `ask` for a batch of jobs, `tell` their readings in order.

    A journal may replace `seed` and `workers` before the first reading is told.
    """

    _search: StartSearch | None
    _past_search: StartSearch | None

    def __init__(self, method: Method, fun: Any, x0: Any, args: Any, options: Options) -> None:
        progress: object = options.get("progress")
        self._observer = progress if isinstance(progress, Observer) else None
        if self._observer is not None:
            options = {**options, "progress": None}
        self.method, options = method, translate_options(options, method)
        self.space = SearchSpace(x0, options, not method.safe)
        settings = read_settings(options, self.space.x0.size, method)
        self.settings = settings = (
            replace(settings, feasibility_tol=0.0, is_tolerance_given=True)
            if method.safe
            else settings
        )
        constraints = read_constraints(options.get("constraints"), self.space.x0.size)
        if method.keeps_linear:
            constraints = [constraint.kept_if_linear() for constraint in constraints]
        refuse_unsupported(method, self.space, constraints)
        if method.safe and settings.searches_start:
            raise ValueError(no_search(method.name))
        self.constraints, self.workers = constraints, 1
        self.seed = method.default_seed if settings.seed is None else settings.seed
        self._callback = read_callback(options.get("callback"))
        objective = read_objective(method.name, fun, options, method.derivatives)
        is_sampled = method.typical_sample is not None
        if is_sampled:
            refuse_second_argument(constraints, method.keeps_argument)
        self.oracle = Oracle(objective, args, constraints, settings.catch, is_sampled)
        self._barriers = None if is_sampled else getattr(fun, "_dfo_barriers", None)  # of a Command
        is_promise = method.safe and options.get("tol") is not None
        successes = (Status.CONVERGED,) if is_promise else (Status.CONVERGED, Status.NOISE_FLOOR)
        self._successes = (*successes, Status.TARGET)
        self._open_log()
        self._target = TargetTest(method, settings) if settings.target > -math.inf else None
        self._search = self._past_search = None
        if settings.searches_start:
            self._search = StartSearch(method, self.space, constraints, self.log)
        # Algorithms compute with infinities freely, while the user's functions keep their own
        # NumPy error settings. NumPy holds those in a context variable.
        self._quiet = contextvars.copy_context()
        self._quiet.run(np.seterr, all="ignore")
        self._deadline = time.monotonic() + settings.maxtime
        self._bar: ProgressBar | None = None
        self._runner: Runner | None = None
        self._steps: Steps[Stop] | None = None
        self._batch: list[Point | Job] | None = None
        self._jobs: list[Job] = [self._search.first_job if self._search else self.log.first_job()]
        self._idle = 0
        self.stop: Stop | None = None

    @property
    def problem(self) -> Problem | None:
        """As the algorithm now sees it; `None` until the start is evaluated."""
        return None if self._runner is None else self._runner.problem

    @property
    def is_searching(self) -> bool:
        """Whether no start that works is found yet."""
        return self._search is not None

    def open(self) -> None:
        if self._observer is not None:
            self._observer.open(self)
        if self.settings.progress:
            self._bar = ProgressBar(self.method.name, self.settings.maxfev)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def ask(self) -> list[Job]:
        """The next independent jobs that fit the budget; none when the run has ended."""
        while self.stop is None and not self._meets_target() and not self._jobs:
            if self._search is not None:
                self._quiet.run(self._continue_search, self._search)
            elif (report := self._quiet.run(self._advance)) is not None:
                self._end_iteration(report)
        if self.stop is not None:
            return []
        left = self._remaining()
        for count, job in enumerate(self._jobs):
            left -= job.cost
            if left < 0:
                has_failed = self._search is not None and self.log.history.count
                status = Status.FAILED_START if has_failed else Status.MAXFEV
                self.stop = None if count else Stop(status)
                return self._jobs[:count]
        return self._jobs[:]

    def tell(self, job: Job, reading: Reading) -> None:
        if self._search is not None:
            self._quiet.run(self._tell_search, self._search, job, reading)
        else:
            self._tell_algorithm(job, reading)
        if self._observer is not None and job.cost:
            self._observer.advance(job, reading)

    def _tell_algorithm(self, job: Job, reading: Reading) -> None:
        job.answer = self._quiet.run(self.log.record, job, reading)
        self._jobs.remove(job)
        if self._runner is None:
            self._begin(job.answer)
        elif job.answer is self.log.best:
            self._check_bounded(job.answer)
        if job.cost:
            self._idle = 0
            if self._bar is not None:
                self._bar.advance(*self.builder.users_values(self.builder.point), job.cost)

    def preview(self, job: Job, reading: Reading, is_first: bool) -> Evaluation:
        if self._search is not None:
            return self._quiet.run(self._search.preview, job, reading)
        return self._quiet.run(self.log.preview, job, reading, is_first)

    def rank(self, fun: float, violation: float) -> tuple[float, float]:
        """Orders points as the log does: feasible first, then lowest."""
        if math.isnan(fun) or math.isnan(violation):
            return math.inf, math.inf
        return violation if violation > self.settings.feasibility_tol else 0.0, fun

    def runs_out_of_time(self) -> bool:
        """Look at the clock, and end the run if `maxtime` has passed."""
        if time.monotonic() < self._deadline:
            return False
        self.stop = self.stop or Stop(Status.MAXTIME)
        return True

    def result(self) -> Result:
        """The result so far."""
        result = self._quiet.run(self.builder.result, self.stop or Stop(Status.RUNNING))
        if self._search is not None:
            self._search.amend(result)
        return result

    def _open_log(self) -> None:
        space, settings = self.space, self.settings
        self.log = EvaluationLog(space, self.constraints, settings, self.method, self._barriers)
        self.builder = ResultBuilder(space, self.log, settings.feasibility_tol, self._successes)

    def _meets_target(self) -> bool:
        """Asked between batches only, so that a run is the same with workers as without."""
        if self._target is None or self._runner is None or self._search is not None:
            return False
        if self._quiet.run(self._target.is_met, self._runner.problem, self.builder):
            self.stop = Stop(Status.TARGET)
        return self.stop is not None

    def _continue_search(self, search: StartSearch) -> None:
        if search.wants_samples and self._runner is None:
            self._begin(self.log.point(0))  # only for a problem to draw samples by
        self._jobs = search.next_jobs(self.workers, self.problem)
        self.stop = None if self._jobs else Stop(Status.FAILED_START)

    def _tell_search(self, search: StartSearch, job: Job, reading: Reading) -> None:
        search.record(job, reading)
        self._jobs.remove(job)
        if self._bar is not None:
            self._bar.advance(math.nan, math.nan, job.cost)
        if search.found is not None:
            self.space.move_start(search.found[0].x)
            self._search, self._past_search = None, search
            self._open_log()
            self._begin(search.hand_over(self.builder, self._jobs))
            if self.log.is_sampled and self._remaining() <= 0:
                self.stop = Stop(Status.MAXFEV)

    def _remaining(self) -> int:
        return self.settings.maxfev - self.log.history.spent

    def _begin(self, start: Point) -> None:
        if start.c.size and not self.method.constraints:
            raise ValueError(bounds_only(self.method.name, "fun returns constraints in Outputs"))
        if self.log.form.n_eq and self.method.safe:
            raise ValueError(no_equalities(self.method.name, "Outputs.eq"))
        rng, workers = np.random.default_rng(self.seed), self.workers
        self._runner = Runner(self.method, self.builder, self.settings, self.oracle, rng, workers)
        self._steps = self._runner.steps()

    def _advance(self) -> Report | None:
        """Answer the algorithm's last message, and take its next."""
        assert self._steps is not None
        batch, self._batch, builder = self._batch, None, self.builder
        answer = None if batch is None else [x if isinstance(x, Point) else x.answer for x in batch]
        try:
            message = self._steps.send(answer)
        except StopIteration as end:
            self.stop = end.value
            return None
        self._idle += 1
        is_update = isinstance(message, Report) and not message.counts
        is_start = self.log.is_sampled and builder.last is None
        if builder.nit >= self.settings.maxiter and not (is_update or is_start):
            self.stop = Stop(Status.MAXITER)
        elif self._idle > _MOST_IDLE_ROUNDS + 100 * self.space.start.size:
            self.stop = Stop(Status.STALLED, "The solver found no new point to evaluate.")
        elif isinstance(message, Report):
            return message
        else:
            self._prepare(message)
        return None

    def _prepare(self, request: Request | Calls) -> None:
        if isinstance(request, Calls):
            self._jobs = [self.log.job_for(call) for call in request.calls]
            self._batch = [*self._jobs]
            if self._past_search is not None:
                self._jobs = self._past_search.unanswered(self._jobs)
            return
        jobs: dict[bytes, PointJob] = {}
        self._batch = [
            item if isinstance(item, Point) else jobs.setdefault(item.key, item)
            for item in self.log.look_up(request.points, request.barrier)
        ]
        self._jobs = list(jobs.values())

    def _end_iteration(self, report: Report) -> None:
        self.builder.add(report)
        if self.log.is_sampled:
            self._check_bounded(report.point)
        if self._callback is not None and report.counts:
            try:
                self._callback(self.result())
            except StopIteration:
                self.stop = Stop(Status.CALLBACK)

    def _check_bounded(self, point: Point) -> None:
        assert self.problem is not None
        if self._quiet.run(is_unbounded, self.problem, point):
            self.stop = Stop(Status.UNBOUNDED)
