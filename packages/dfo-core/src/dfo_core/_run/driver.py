"""The state machine between every algorithm and whatever evaluates its points."""

import contextvars
import copy
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Calls, Point, Report, Request, Steps, Stop
from dfo_core._engine.status import Status
from dfo_core._engine.verdict import AT_REST, is_unbounded
from dfo_core._evaluations.goals import Goals, best_of
from dfo_core._evaluations.planner import Planner
from dfo_core._evaluations.recorder import Recorder
from dfo_core._evaluations.requests import Requests
from dfo_core._evaluations.stand_ins import RepeatedValues, StandInFilter
from dfo_core._evaluations.table import Origin, Table, key_of
from dfo_core._evaluations.view import View
from dfo_core._journal.replay import Replay
from dfo_core._journal.run_notes import Ending
from dfo_core._numerics.arrays import Array
from dfo_core._problem.failures import FailedStartError
from dfo_core._problem.jobs import Job, PointJob
from dfo_core._problem.options import Options
from dfo_core._problem.oracle import Reading
from dfo_core._problem.refusals import bounds_only
from dfo_core._results.history import Evaluation, evaluation_of
from dfo_core._results.result import Result
from dfo_core._run.answer import Answer, Answers
from dfo_core._run.arguments import Arguments
from dfo_core._run.barrier_steps import is_beyond
from dfo_core._run.largest_piece import LargestPiece
from dfo_core._run.progress import ProgressBar
from dfo_core._run.result_builder import ResultBuilder
from dfo_core._run.start_search import StartSearch
from dfo_core._stages.method import Method
from dfo_core._stages.reports import Reports
from dfo_core._stages.scaled_run import ScaledRun
from dfo_core._stages.scales import Scales
from dfo_core._stages.stage import Search
from dfo_core._stages.success_test import SuccessTest, certify
from dfo_core._stages.wrapped import run_to_end, wrap

T = TypeVar("T")

# An algorithm that pays for nothing would outlast every budget. Halving a step from the largest
# float to the smallest takes about 2,100 rounds, so this many is a cycle.
_MOST_IDLE_ROUNDS = 5000


class Run(Arguments):
    """A run as a state machine: `ask` for a batch of jobs, `tell` their readings in order.

    A journal may replace `seed` and `workers` before the first reading is told. The run
    `is_searching` until it has found a start that works, if it was asked to look for one.
    """

    def __init__(self, method: Method, fun: Any, x0: Any, args: Any, options: Options) -> None:
        super().__init__(method, fun, x0, args, options)
        self.table = Table(self.space.x0.size, self.objective != "x")
        self._first_space, self.workers, self.origin = copy.copy(self.space), 1, Origin.RUN
        # Algorithms compute with infinities freely, while the user's functions keep their own
        # NumPy error settings. NumPy holds those in a context variable.
        self._quiet = contextvars.copy_context()
        self._quiet.run(np.seterr, all="ignore")
        self._deadline = time.monotonic() + self.settings.maxtime
        self._bar: ProgressBar | None = None
        # What is left to a run that pays for this one's points.
        self.other_budget: Callable[[], int] | None = None
        self.begin()

    def empty_table(self) -> Table:
        """Take a new table, for a run that is to `begin` again."""
        self.table = Table(self.space.x0.size, self.table.is_sampled)
        return self.table

    def begin(self, replay: Replay | None = None) -> None:
        """Begin, or begin again in the branch that `replay` follows.

        A run that `goes_on` counts the rows before that branch, as many as fit into the budget.
        """
        self.space, table = copy.copy(self._first_space), self.table
        counted = replay.take_earlier() if replay is not None and self.goes_on else ()
        self._scaled: ScaledRun | None = None
        self._steps: Steps[Stop] | None = None
        self._batch: list[Point | Job] | None = None
        self._search: StartSearch | None = None
        self.stop: Stop | None = None
        # The calls that outages have wasted. Algorithms plan as if there had been none.
        self.outage_count = self.outage_cost = self._idle = 0
        for row in counted[: self.settings.maxfev]:
            table.pay(row)
            if replay is not None and (asked := replay.rows.asked.get(row)) is not None:
                table.moved.add(key_of(asked), key_of(table.points.take([row])[0]))
        self.earlier.counted, self._replay = counted, replay
        form = replay.rows.form if replay is not None else None
        self._stand_ins = StandInFilter(self._is_safe, self._barriers)
        self._open_view(replace(self._goals, form=form or self._goals.form))
        self._jobs: list[Job] = [self._requests.first_job()]
        self.is_searching = False
        # A job that has worked in an earlier run, to test for an outage by.
        self.reference: Job | None = None
        if not self._quiet.run(self._begin_in_journal):
            self._choose_first_jobs()

    @property
    def problem(self) -> Problem | None:
        """The problem as the algorithm now sees it; `None` until the start is evaluated."""
        return None if self._scaled is None else self._scaled.problem

    @property
    def has_verdict(self) -> bool:
        return self.stop is not None and self.stop.status in AT_REST

    def open(self) -> None:
        if self._observer is not None:
            self._observer.open(self)
        if self.settings.progress:
            self._bar = ProgressBar(self.method.name, self.settings.maxfev)

    def note_ending(self, ending: Ending) -> None:
        if self._observer is not None:
            self._observer.end(ending)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def ask(self) -> list[Job]:
        """The next independent jobs that fit the budget; none when the run has ended."""
        while self.stop is None and not self._meets_target() and not self._jobs:
            if self._search is not None and self.is_searching:
                self._quiet.run(self._continue_search, self._search)
            elif (report := self._quiet.run(self._advance)) is not None:
                self._end_iteration(report)
        if self.stop is not None:
            return []
        left = self._remaining()
        for count, job in enumerate(self._jobs):
            left -= job.cost
            if left < 0:
                has_failed = self.is_searching and self.table.paid
                status = Status.FAILED_START if has_failed else Status.MAXFEV
                self.stop = None if count else Stop(status)
                return self._jobs[:count]
        return self._jobs[:]

    def add_job(self, x: Array) -> PointJob | None:
        """Let a point join the batch, unless the goals rule it out. The algorithm is not told."""
        job = self.quietly(self._job_at, x) if self.space.region.contains(x) else None
        first = next((one for one in self._jobs if isinstance(one, PointJob)), None)
        if job is None or first is None:
            return None
        job.x, job.key, job.cutoffs, job.barrier = x, key_of(x), first.cutoffs, first.barrier
        self._jobs.append(job)
        return job

    def move(self, job: PointJob, x: Array) -> bool:
        """Put a job at the `x` where it was run, unless the bounds or a kept limit rule it out."""
        asked = job.x if job.asked is None else job.asked
        is_allowed = self.goes_on and self.space.region.contains(x)
        if (there := self.quietly(self._job_at, x) if is_allowed else None) is None:
            return False
        job.x, job.scaled, job.key, job.linear = x, there.scaled, there.key, there.linear
        job.asked = None if (x == asked).all() else asked
        return True

    def tell(self, job: Job, reading: Reading) -> None:
        if isinstance(job, PointJob) and job.asked is not None:
            self.table.moved.add(key_of(job.asked), job.key)
        self._search_across_barrier(reading)
        if self._search is not None and self.is_searching:
            self._quiet.run(self._tell_search, self._search, job, reading)
        else:
            self._tell_algorithm(job, reading)
        if self._observer is not None and job.cost:
            self._observer.advance(job, reading)

    def _tell_algorithm(self, job: Job, reading: Reading) -> None:
        if not self.table.paid:
            self._refuse_failed_start(job, reading, is_first=True)
        job.answer = self._quiet.run(self.recorder.record, job, reading)
        self._jobs.remove(job)
        if self._scaled is None:
            self._begin()
        elif job.answer is self.view.best:
            self._check_bounded(job.answer)
        if job.cost:
            self._idle = 0
            if self._bar is not None:
                answer = self.own_answer()[1]
                self._bar.show(answer.fun, answer.maxcv, self.table.spent)

    def preview(self, job: Job, reading: Reading, is_first: bool) -> Evaluation:
        """What a reading says, without recording it. It raises whatever `tell` would.

        `is_first` says that the job opens the history.
        """
        self._search_across_barrier(reading)
        if self._search is not None and self.is_searching and not self._search.works(job, reading):
            nothing = np.empty(0)  # The number of constraints may not be known yet.
            return Evaluation(job.x, math.nan, math.nan, nothing, nothing, reading.failure)
        self._refuse_failed_start(job, reading, is_first)
        return self._quiet.run(lambda: evaluation_of(*self.recorder.read(job, reading)))

    def quietly(self, function: Callable[..., T], *args: Any) -> T:
        """Call a function of the driver's without NumPy's warnings."""
        return self._quiet.copy().run(function, *args)

    def runs_out_of_time(self) -> bool:
        """Look at the clock, and end the run if `maxtime` has passed."""
        if time.monotonic() < self._deadline:
            return False
        self.stop = self.stop or Stop(Status.MAXTIME)
        return True

    def own_answer(self) -> tuple[Stop, Answer]:
        """The status and the point that the algorithm has earned so far."""
        stop, reports = self.stop or Stop(Status.RUNNING), self.reports
        if self._search is not None and self.is_searching:
            # `fun` is infinite, since basinhopping can accept NaN.
            nothing = Answer(self.space.x0.copy(), math.inf, math.nan, False, self.view.goals)
            return Stop(stop.status, stop.detail or self._search.describe()), nothing
        answer = self.quietly(self.answers.own, self.has_verdict)
        is_spent = stop.status in (Status.MAXFEV, Status.MAXTIME) and answer.is_feasible
        if is_spent and reports.certified is not None and reports.point.f >= reports.certified[1]:
            stop = Stop(reports.certified[0], "No better minimum was found within the budget.")
        return stop, answer

    def result(self) -> Result:
        """The result so far, of the points that the algorithm has seen."""
        return self.quietly(self.builder.result, *self.answer())

    def answer(self) -> tuple[Stop, Answer]:
        """That result's status and point. Of a front, it is the best in the first objective."""
        stop, answer = self.own_answer()
        if self.settings.noise_sd is not None:
            answer = self.quietly(self.answers.believed, answer, self.has_verdict, ())
        return stop, answer

    def _begin_in_journal(self) -> bool:
        """Start at the best of the counted rows, and then try `x0`. False if none will do."""
        table = self.table
        row = None if table.is_sampled else best_of(table, self.view.goals, table.paid)
        if row is None or self._replay is None:
            return False
        if (job := self._job_at(table.points.take([row])[0])) is None:
            return False
        self.recorder.open_at(job, self._replay.reading(row))
        self._jobs, self.reference = [], job
        self._begin()
        return True

    def _choose_first_jobs(self) -> None:
        points = (
            [self.space.x0] if self.table.is_sampled else self.earlier.first_points(self.space.x0)
        )
        if len(points) > 1 or self.settings.searches_start:
            jobs = [self._jobs[0] if x is self.space.x0 else self._job_at(x) for x in points]
            self._search = self._new_search([job for job in jobs if isinstance(job, PointJob)])
            if not self.settings.retry_failed:
                self._search.pass_over(self.table.paid)
            self._jobs, self.is_searching = [], True

    def _new_search(self, given: list[PointJob]) -> StartSearch:
        roams = self.settings.searches_start
        return StartSearch(self.method, self._requests, self.recorder, given, roams, self._barriers)

    def _search_across_barrier(self, reading: Reading) -> None:
        """Beyond an extreme barrier a start needs no objective: feasibility is sought first."""
        is_start = self._search is None and not self.view.rows and not self._is_safe
        if is_start and is_beyond(reading, self._barriers):
            self._search, self.is_searching = self._new_search([]), True

    def _job_at(self, x: Array) -> PointJob | None:
        return self._requests.start_job(self.space.clip(self.space.to_scaled(x)))

    def _open_view(self, goals: Goals) -> None:
        method, is_tested = self.method, self.method._has(SuccessTest)
        self.view = view = View(self.table, self.space, goals)
        repeats = RepeatedValues() if is_tested else None
        self.recorder = Recorder(view, self.constraints, method, self._stand_ins, repeats)
        self.recorder.origin, self._requests = self.origin, Requests(view, self.constraints, method)
        seed = int(np.random.default_rng(copy.deepcopy(self.seed)).integers(2**32))
        noise_sd, sources = self.settings.noise_sd, self.earlier.sources
        self.planner = Planner(view, self.constraints, noise_sd, sources, seed)
        self.reports = Reports(view, self.recorder.standstill)
        normalizes = any(isinstance(one, Scales) and one.normalizes for one in method._stages)
        self.answers = Answers(view, self.reports, is_tested or normalizes, self.planner)
        self.builder = ResultBuilder(
            view, self.recorder, self.reports, self.settings, method.seeks_front
        )

    def _refuse_failed_start(self, job: Job, reading: Reading, is_first: bool) -> None:
        is_start = (is_first and job.cost) or not self.view.rows
        if is_start and reading.failure is not None and self._search is None:
            raise FailedStartError(reading.failure, may_search=not self._is_safe)

    def _meets_target(self) -> bool:
        """End the run if its answer is feasible, and low enough despite its error.

        It is asked between batches only, so that a run is the same with workers as without.
        """
        if self.settings.target == -math.inf or self._scaled is None or self.is_searching:
            return False
        problem, last, error = self._scaled.problem, self.reports.last, self.reports.noise
        if last is not None and last.objective_error is not None:
            error = max(last.objective_error, error)
        elif self.table.is_sampled:
            return False
        if (stated := self.method.stated_noise) is not None:
            error = max(error, float(problem.per_output(stated, "noise")[0]))
        answer = self.own_answer()[1]
        highest = answer.fun + error * problem.value_scale
        if answer.is_feasible and answer.fun < math.inf and highest <= self.settings.target:
            self.stop = Stop(Status.TARGET)
        return self.stop is not None

    def _continue_search(self, search: StartSearch) -> None:
        if search.wants_samples and self._scaled is None:
            self._begin()  # only for a problem to draw samples by
        self._jobs = search.next_jobs(self.workers, self.problem)
        if not (self._jobs or search.roams):
            raise FailedStartError(search.first_failure, may_search=True)
        self.stop = None if self._jobs else Stop(Status.FAILED_START)

    def _tell_search(self, search: StartSearch, job: Job, reading: Reading) -> None:
        search.record(job, reading)
        self._jobs.remove(job)
        if self._bar is not None:
            self._bar.show(math.nan, math.nan, self.table.spent)
        if search.found is not None:
            # Reused points lie at a minimum, where a variable's value says little of its size.
            if not self.earlier.sources:
                self.space.move_start(search.found[0].x)
            self.is_searching = False
            self._open_view(self.view.goals)
            search.hand_over(self.recorder, self.reports, self._jobs)
            self._begin()
            if self.table.is_sampled and self._remaining() <= 0:
                self.stop = Stop(Status.MAXFEV)

    def _remaining(self) -> int:
        return self.settings.maxfev - self.table.spent

    def _begin(self) -> None:
        method, view, recorder = self.method, self.view, self.recorder
        if view.goals.tolerances.size and not method.constraints:
            raise ValueError(bounds_only(method.name, "fun returns constraints in Outputs"))
        self._show_earlier()
        make_problem = partial(
            Problem,
            pinned=view.goals.form.rows_of(self._requests.kept_linear.pinned),
            has_gradient=self.oracle.objective.has_gradient,
            has_derivatives=self.oracle.has_derivatives,
            remaining=self.other_budget or (lambda: self._remaining() + self.outage_cost),
            workers=self.workers,
            rng=np.random.default_rng(self.seed),
            residual_slopes=recorder.derivatives.residual_slopes,
            certify=lambda point: certify(run, search.check, point),
        )
        run: ScaledRun = ScaledRun(
            method,
            self.settings,
            view,
            self.reports,
            make_problem,
            self.earlier,
            method._has(SuccessTest),
            self.planner,
        )
        search: Search = wrap(method, run)
        self._scaled, self._steps = run, run_to_end(search, run)
        if self._takes_pieces():
            self._steps = LargestPiece(run, self.options, self._new_run).steps()

    def _takes_pieces(self) -> bool:
        """Whether the objective has pieces, and the method can take them as plain constraints."""
        method, pieces = self.method, self.table.pieces.get(self.view.rows[0])
        is_plain = method.constraints and method._has(SuccessTest) and self.goes_on
        is_special = method.yes_no or method.revise or method.stated_noise is not None
        size = self.space.start.size
        has_room = 0 < size < (method.max_variables or math.inf)
        return pieces is not None and pieces.size > 1 and is_plain and has_room and not is_special

    def _new_run(self, fun: Any, x0: Array, options: Options) -> "Run":
        return Run(self.method, fun, x0, (), options)

    def _show_earlier(self) -> None:
        view, table, earlier = self.view, self.table, self.earlier
        for source in earlier.sources if not table.reused else ():
            source.enter(table, view.goals.form)
        if table.is_sampled:
            self._show_earlier_pairs()
            return
        view.guides.extend(table.reused)
        if earlier.counted and self._replay is not None:
            view.show_earlier(earlier.counted[: self.settings.maxfev], self.settings.retry_failed)
            for row in view.rows[1:] if self.recorder.residual_count else ():
                if (residuals := self._replay.reading(row).residuals) is not None:
                    table.residuals.add(row, residuals, is_best=False)

    def _show_earlier_pairs(self) -> None:
        """Show all of the journal's, beyond the budget too, after its constraints on `x`."""
        self.view.sources = {source.name: source.rows for source in self.earlier.sources}
        self.view.journal_rows = pairs = self.earlier.counted
        if pairs and self._replay is not None:
            points = [row for row in range(max(pairs)) if not self.table.costs[row]]
            self.view.show_earlier(points, retries_failed=True)
            for row in pairs:
                self.recorder.recall_pair(
                    row, self._replay.reading(row), self.settings.retry_failed
                )

    def _advance(self) -> Report | None:
        """Answer the algorithm's last message, and take its next."""
        assert self._steps is not None
        batch, self._batch, reports = self._batch, None, self.reports
        answer = None if batch is None else [x if isinstance(x, Point) else x.answer for x in batch]
        try:
            message = self._steps.send(answer)
        except StopIteration as end:
            self.stop = end.value
            return None
        self._idle += 1
        is_update = isinstance(message, Report) and not message.counts
        is_start = self.table.is_sampled and reports.last is None
        if reports.nit >= self.settings.maxiter and not (is_update or is_start):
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
            self._jobs = [self._requests.job_for(call) for call in request.calls]
            self._batch = [*self._jobs]
            return
        jobs: dict[bytes, PointJob] = {}
        self._batch = [
            item
            if isinstance(item, Point)
            else self._as_it_was_run(item) or jobs.setdefault(item.key, item)
            for item in self._requests.look_up(request.points, request.barrier)
        ]
        self._jobs = list(jobs.values())

    def _as_it_was_run(self, job: PointJob) -> Point | None:
        """The point that the user ran in place of this one, when it was last asked for."""
        moved = self.table.moved
        if job.key not in moved.actual or (row := self.table.find(moved.actual[job.key])) is None:
            return None
        moved.used.add(job.key)
        return self.view.at(row)

    def _end_iteration(self, report: Report) -> None:
        self.reports.add(report)
        if self.table.is_sampled:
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
