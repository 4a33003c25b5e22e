"""`failed_start="search"`: the evaluations before a run has a start that works."""

import math
from dataclasses import replace

import numpy as np

from dfo_core._engine.method import Method
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Report, Sample
from dfo_core._numerics.arrays import Array
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.jobs import Job, PointJob, SampleJob
from dfo_core._problem.oracle import Reading
from dfo_core._problem.start_candidates import start_candidates
from dfo_core._problem.variables import SearchSpace
from dfo_core._results.history import Evaluation, History, Records
from dfo_core._results.result import Result
from dfo_core._run.evaluation_log import EvaluationLog
from dfo_core._run.result_builder import ResultBuilder

# With samples `maxfev` says little about the number of points, and constraints cost nothing. So
# many points for each variable end that search, and so many in a row that are of no use end any.
_MOST_PER_VARIABLE = 500


class StartSearch:
    """Tries `x0` and then other points, and books them in a provisional `log`.

    The first in order that works is `found`, however many are tried at once. With samples a
    point's constraints are read first, and then its objective for one typical argument.
    """

    def __init__(
        self, method: Method, space: SearchSpace, constraints: list[Constraint], log: EvaluationLog
    ) -> None:
        self._method, self._space, self._log = method, space, log
        self._candidates = start_candidates(space, constraints, log.kept_linear.pinned)
        self._most = _MOST_PER_VARIABLE * (space.start.size + 1)
        self.first_job = log.first_job()
        self._seen = {self.first_job.key}
        self._failed: list[tuple[PointJob, Reading]] = []
        self._unsampled: list[tuple[PointJob, Reading]] = []
        self._sampled: dict[Job, tuple[PointJob, Reading]] = {}
        self._pairs: dict[bytes, Array | None] = {}
        self.found: tuple[PointJob, Reading] | None = None

    @property
    def wants_samples(self) -> bool:
        return bool(self._unsampled)

    def next_jobs(self, count: int, problem: Problem | None) -> list[Job]:
        """Up to `count` jobs; none if there is nothing left to try. Samples need a `problem`."""
        if problem is not None and self.wants_samples:
            return self._sample_jobs(problem)
        jobs: list[Job] = []
        if not self._space.start.size or (self._log.is_sampled and len(self._seen) > self._most):
            return jobs
        for _ in range(self._most):
            job = self._log.start_job(next(self._candidates))
            if job is not None and job.key not in self._seen:
                self._seen.add(job.key)
                jobs.append(job)
            if len(jobs) == count:
                break
        return jobs

    def _sample_jobs(self, problem: Problem) -> list[Job]:
        assert self._method.typical_sample is not None
        typical = self._method.typical_sample(problem)
        self._sampled = {
            self._log.job_for(Sample(job.scaled, *typical)): (job, reading)
            for job, reading in self._unsampled
        }
        self._unsampled = []
        return list(self._sampled)

    def preview(self, job: Job, reading: Reading) -> Evaluation:
        """Until a point has worked, the number of constraints is unknown, and none is shown."""
        if isinstance(job, PointJob) and not self._works(job, reading):
            return Evaluation(job.x, math.nan, math.nan, np.empty(0), np.empty(0), reading.failure)
        return self._log.preview(job, reading)

    def record(self, job: Job, reading: Reading) -> None:
        log = self._log
        if isinstance(job, SampleJob):
            values = log.record(job, reading)
            assert not isinstance(values, Point)
            if job.u is not None:
                self._pairs[_pair(job.x, job.u)] = values
            self.found = None if values is None else self._sampled[job]
            return
        assert isinstance(job, PointJob)
        shown = self.preview(job, reading)
        if not self._works(job, reading):
            self._failed.append((job, reading))
            if job.cost:
                log.history.add(shown, job.cost)
        elif log.is_sampled:
            log.record(job, reading)
            self._unsampled.append((job, reading))
        else:
            self.found = job, reading

    def hand_over(self, builder: ResultBuilder, pending: list[Job]) -> Point:
        """Book the start in a new log, and then all that came before it. Returns the start.

        The `pending` jobs of its batch are brought to the new scales too.
        """
        assert self.found is not None
        log = builder.log
        for one in (self.found[0], *(job for job, _ in self._failed), *pending):
            if isinstance(one, PointJob):
                one.scaled = self._space.to_scaled(one.x)
        start = log.record(*self.found)
        assert isinstance(start, Point)
        for job, reading in self._failed:
            log.record(job, reading)
        history = self._log.history
        if log.is_sampled:
            log.continue_history(history)
            builder.add(Report(replace(start, f=History(history)[-1].fun), counts=False))
        elif history.count:
            earlier = [*History(history), History(log.history)[0]]
            history = Records(history.size, log.form.n_ineq, log.form.n_eq)
            for entry in earlier:
                history.add(entry, 1)
            log.continue_history(history)
        return start

    def unanswered(self, jobs: list[Job]) -> list[Job]:
        """Answer the pairs `(x, u)` that the search has paid for, and return the other jobs."""
        others = []
        for job in jobs:
            u = job.u if isinstance(job, SampleJob) and not job.gradient else None
            if u is not None and (key := _pair(job.x, u)) in self._pairs:
                job.answer = self._pairs[key]
            else:
                others.append(job)
        return others

    def amend(self, result: Result) -> None:
        """No point has worked so far. `fun` is infinite, since basinhopping can accept NaN."""
        x0 = self._space.x0.copy()
        result.update(x=x0, fun=math.inf, maxcv=math.nan)
        result.active_bounds = self._space.active_bounds(x0)
        if self._log.is_sampled and self._failed and not self._log.history.count:
            count, reason = len(self._failed), self._failed[0][1].failure
            result.message += f" The constraints gave no values at {count} points: {reason!s:.200}."

    def _works(self, job: PointJob, reading: Reading) -> bool:
        """An `x0` beyond a kept constraint is passed on, for the log to refuse."""
        is_barred = math.isnan(reading.objective) and job is not self.first_job
        return reading.failure is None and not is_barred


def _pair(x: Array, u: Array) -> bytes:
    return x.tobytes() + u.tobytes()
