"""`failed_start="search"`: the evaluations before a run has a start that works."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from dfo_core._engine.method import Traits
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Report, Sample
from dfo_core._evaluations.recorder import Recorder
from dfo_core._evaluations.requests import Requests
from dfo_core._evaluations.table import key_of
from dfo_core._numerics.arrays import Mask
from dfo_core._problem.jobs import Job, PointJob
from dfo_core._problem.oracle import Reading
from dfo_core._problem.start_candidates import start_candidates
from dfo_core._run.barrier_steps import BarrierSteps
from dfo_core._stages.reports import Reports

# With samples `maxfev` says little about the number of points, and constraints cost nothing. So
# many points for each variable end that search, and so many in a row that are of no use end any.
_MOST_PER_VARIABLE = 500


class StartSearch:
    """Tries the `given` points and then, if it `roams`, others. The first that works is `found`.

    It also roams from a point that has failed beyond one of the extreme `barriers`.
    With samples a point's constraints are read first, and then its objective for one typical
    argument, unless the run goes on from a journal in which that has worked.
    """

    def __init__(
        self,
        method: Traits,
        requests: Requests,
        recorder: Recorder,
        given: list[PointJob],
        roams: bool,
        barriers: Mask | None,
    ) -> None:
        self._method, self._requests, self._recorder = method, requests, recorder
        self._space, self._table = recorder.view.space, recorder.view.table
        pinned, self.roams = requests.kept_linear.pinned, roams
        self._candidates = start_candidates(self._space, requests.constraints, pinned)
        self._steps = None if barriers is None else BarrierSteps(self._space, barriers)
        self._given = deque({job.key: job for job in given}.values())
        self._most = _MOST_PER_VARIABLE * (self._space.start.size + 1)
        self._seen = {job.key for job in given}
        # The rows of the points that gave no objective.
        self._failed: list[int] = []
        has_worked = any(row not in self._table.failures for row in self._table.paid)
        self._needs_sample = self._table.is_sampled and not has_worked
        self._unsampled: list[tuple[PointJob, Reading]] = []
        self._sampled: dict[Job, tuple[PointJob, Reading]] = {}
        self.found: tuple[PointJob, Reading] | None = None

    @property
    def wants_samples(self) -> bool:
        return bool(self._unsampled)

    def pass_over(self, rows: Sequence[int]) -> None:
        """Do not try again the points that have failed among these rows of the journal."""
        failed = [row for row in rows if row in self._table.failures]
        keys = set(map(key_of, self._table.points.take(failed)))
        self._given = deque(job for job in self._given if job.key not in keys)
        self._seen |= keys

    def next_jobs(self, count: int, problem: Problem | None) -> list[Job]:
        """Up to `count` jobs; none if there is nothing left to try. Samples need a `problem`."""
        if problem is not None and self.wants_samples:
            return self._sample_jobs(problem)
        jobs: list[Job] = []
        if self._given:
            return [self._given.popleft()]
        if not (self.roams and self._space.start.size) or (
            self._table.is_sampled and len(self._seen) > self._most
        ):
            return jobs
        for _ in range(self._most):
            x = None if self._steps is None else self._steps.next_point()
            job = self._requests.start_job(next(self._candidates) if x is None else x)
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
            self._requests.job_for(Sample(job.scaled, *typical)): (job, reading)
            for job, reading in self._unsampled
        }
        self._unsampled = []
        return list(self._sampled)

    def works(self, job: Job, reading: Reading) -> bool:
        """Whether a reading is recorded as usual. So an `x0` beyond a kept limit is refused."""
        is_barred = math.isnan(reading.objective) and (job.x != self._space.x0).any()
        return not isinstance(job, PointJob) or (reading.failure is None and not is_barred)

    def record(self, job: Job, reading: Reading) -> None:
        if not isinstance(job, PointJob):
            has_worked = self._recorder.record(job, reading) is not None
            self.found = self._sampled[job] if has_worked else None
        elif not self.works(job, reading):
            self._failed.append(self._recorder.record_unshaped(job, reading))
            self._seen.add(job.key)
            if self._steps is not None:
                self.roams |= self._steps.add(job.scaled, reading)
        elif self._needs_sample:
            self._recorder.record(job, reading)
            self._unsampled.append((job, reading))
        else:
            self._recorder.read(job, reading)  # It raises for an `x0` that is refused.
            self.found = job, reading

    def hand_over(self, recorder: Recorder, reports: Reports, pending: list[Job]) -> None:
        """Show a new view the start, and then all that came before it.

        The `pending` jobs of its batch are brought to the new scales too.
        """
        assert self.found is not None
        for one in (self.found[0], *pending):
            if isinstance(one, PointJob):
                one.scaled = self._space.to_scaled(one.x)
        recorder.record(*self.found)
        for row in self._failed:
            recorder.view.show(row, key_of(self._table.points.take([row])[0]))
        if self._needs_sample:
            estimate = float(self._table.outputs_at(self._table.paid[-1])[0])
            reports.add(Report(replace(recorder.view.best, f=estimate), counts=False))
        self._recorder = recorder

    @property
    def first_failure(self) -> str:
        failures = self._table.failures
        return next((failures[row] for row in self._failed if row in failures), "no value")

    def describe(self) -> str:
        """Why nothing has worked, where the history does not tell."""
        if not self._failed or self._table.paid:
            return ""
        count = len(self._failed)
        return f"The constraints gave no values at {count} points: {self.first_failure:.200}."
