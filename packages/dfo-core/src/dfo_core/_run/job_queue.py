"""Hands out the jobs of a run, and passes their readings back in the order that it asked."""

import copy
import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from dfo_core._engine.protocol import Stop
from dfo_core._engine.status import Status
from dfo_core._journal.records import Iterate
from dfo_core._journal.replay import Journal, RunDescription
from dfo_core._problem.jobs import Job
from dfo_core._problem.oracle import Reading
from dfo_core._results.history import Evaluation, History
from dfo_core._results.result import Result
from dfo_core._run.driver import Run
from dfo_core._run.journal_best import use_better_journal_point


class JobQueue:
    """A reading goes to the journal when it arrives, and to the run when those before it have.

    `places` has, for each job of the batch, the index that it gets in the history.
    """

    def __init__(self, run: Run, journal: Any) -> None:
        self.run, self.journal = run, None if journal is None else _open_journal(journal, run)
        self.findings: dict[str, str] = {}
        self.places: dict[Job, int] = {}
        self.arrived: dict[Job, Reading | BaseException] = {}
        self._ranks: dict[Job, int] = {}
        self._waiting: deque[Job] = deque()
        self._unwritten: list[tuple[Job, Reading]] = []
        self._error: BaseException | None = None
        self._error_rank = math.inf
        self._has_paid = False
        self._noted: object = None
        run.open()

    def next_jobs(self) -> list[Job]:
        """The next batch, less what the journal answers; none when the run has ended."""
        run, journal = self.run, self.journal
        while jobs := run.ask():
            self._waiting, self._ranks = deque(jobs), {job: i for i, job in enumerate(jobs)}
            self.places, place = {}, run.log.history.count
            for job in jobs:
                self.places[job], place = place, place + bool(job.cost)
            if journal is None:
                return jobs
            self.arrived |= journal.recall(self.places, run.problem.rng if run.problem else None)
            missing = [job for job in jobs if job not in self.arrived]
            if missing:
                self._note_progress(journal)
                return missing
            self.settle()
        if journal is not None:
            self._note_progress(journal)
        return []

    def wants(self, job: Job) -> bool:
        """Whether a job should still be started."""
        is_late = self._has_paid and self.run.runs_out_of_time()
        return self._ranks[job] < self._error_rank and not is_late

    def accept(self, job: Job, outcome: Reading | BaseException) -> None:
        """Take what a job gave or raised. An error waits for `settle`, so that others can land."""
        self.arrived[job] = outcome
        self._has_paid |= bool(job.cost)
        if isinstance(outcome, BaseException):
            self.halt(outcome, job)
        elif self.journal is not None:
            self._unwritten.append((job, outcome))
            self._write_arrived()
        self._book()

    def accept_all(self, readings: Sequence[tuple[Job, Reading]]) -> None:
        """Take all of them, or raise and take none."""
        finished = [(job, one, self.preview(job, one), self.places[job]) for job, one in readings]
        if self.journal is not None:
            self.journal.write(finished)
        self.arrived.update(readings)
        self._has_paid |= any(job.cost for job, _ in readings)
        self._book()

    def halt(self, error: BaseException, job: Job | None = None) -> None:
        """Start nothing after `job`, or nothing at all. Of several errors, the first job's wins."""
        rank = -1 if job is None else self._ranks[job]
        if rank < self._error_rank:
            self._error, self._error_rank = error, rank

    def settle(self) -> None:
        """End a batch: book all that has arrived, and raise its error if it had one."""
        self._book(past_gaps=True)
        if self._error is not None:
            raise self._error
        if self._has_paid:
            self.run.runs_out_of_time()

    def preview(self, job: Job, reading: Reading) -> Evaluation:
        if self.journal is not None:
            self.journal.check_shape(job, reading)
        return self.run.preview(job, reading, is_first=bool(job.cost) and not self.places[job])

    def abandon(self, error: BaseException) -> None:
        """End the run, save what has arrived, and attach the result to `error`."""
        self._write_arrived()
        self._book(past_gaps=True)
        self.run.stop = Stop(Status.INTERRUPTED)
        # Not `setattr`, which an exception that is a frozen dataclass refuses.
        vars(error)["dfo_result"] = self.result()

    def result(self) -> Result:
        result = self.run.result()
        self._add_early(result)
        if self.journal is not None:
            use_better_journal_point(result, self.run, self.journal)
        if self.run.method.revise is not None:
            self.run.method.revise(result)
        return result

    def close(self) -> None:
        self.run.close()
        if self.journal is not None:
            self.journal.close()

    def _note_progress(self, journal: Journal) -> None:
        """Mark a divergence, and record what a run with samples would return now if it is new."""
        run, last = self.run, self.run.builder.last
        journal.note_divergence(run.log.history.spent)
        is_due = run.log.is_sampled and journal.has_written and self._noted != (last, run.stop)
        if not is_due or last is None:
            return
        self._noted, result = (last, run.stop), run.result()
        extras = {
            name: result[name]
            for name, value in (last.extras or {}).items()
            if isinstance(value, float | np.ndarray) and np.asarray(value).dtype == float
        }
        figures = result.fun, result.maxcv, result.nfev, run.settings.maxfev, bool(result.success)
        journal.write_iterate(Iterate(result.x, *figures, extras))

    def _add_early(self, result: Result) -> None:
        """Show the readings that still wait for an earlier one, and leave the books as they are."""
        run = self.run
        early = [(job, self.arrived[job]) for job in self._waiting if job in self.arrived]
        if not early:
            return
        records = copy.deepcopy(run.log.history)
        for job, reading in early:
            if job.cost and isinstance(reading, Reading):
                evaluation = run.preview(job, reading, is_first=False)
                records.add(evaluation, job.cost)
                is_lower = run.rank(evaluation.fun, evaluation.maxcv) < run.rank(
                    result.fun, result.maxcv
                )
                if is_lower and not run.builder.is_chosen:
                    result.update(x=evaluation.x.copy(), fun=evaluation.fun, maxcv=evaluation.maxcv)
                    result.active_bounds = run.space.active_bounds(evaluation.x)
        result.update(history=History(records), nfev=records.spent)

    def _write_arrived(self) -> None:
        """A reading that the run would refuse stays out, or it would spoil every later run."""
        while self.journal is not None and self._unwritten:
            job, reading = self._unwritten[0]
            try:
                self.journal.write([(job, reading, self.preview(job, reading), self.places[job])])
            except OSError as error:
                self.halt(error)
            except Exception as error:
                self.arrived[job] = error
                self.halt(error, job)
            del self._unwritten[0]

    def _book(self, past_gaps: bool = False) -> None:
        while self._waiting and (past_gaps or self._waiting[0] in self.arrived):
            job = self._waiting.popleft()
            outcome = self.arrived.pop(job, None)
            if isinstance(outcome, BaseException):
                self.run.log.record_error(job, outcome)
            elif outcome is not None:
                try:
                    self.run.tell(job, outcome)
                except Exception as error:
                    self.run.log.record_error(job, error)
                    self.halt(error, job)


def _open_journal(path: Any, run: Run) -> Journal:
    method, settings = run.method, run.settings
    objective = "u" if method.keeps_argument else "samples" if run.log.is_sampled else "x"
    problem = run.space.x0.size, objective, run.constraints, run.oracle
    choices = settings.seed, method.default_seed, run.workers, settings.maxfev
    journal = Journal(path, RunDescription(method.name, *problem, *choices))
    run.seed, run.workers = journal.seed, journal.workers
    return journal
