"""Hands out the jobs of a run, and passes their readings back in the order that it asked."""

import copy
import math
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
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
from dfo_core._run.outages.guard import OutageGuard
from dfo_core._run.outages.outcomes import is_held


class JobQueue:
    """A reading goes to the journal when it arrives, and to the run when those before it have.

    A failure holds itself and the later readings back to the end of its batch, where `outages`
    may find that the point was not to blame. `places` has, for each job of the batch, the index
    that it gets in the history of a run without outages.
    """

    def __init__(self, run: Run, journal: Any, is_told: bool = False) -> None:
        self.run = run
        self.journal = None if journal is None else _open_journal(journal, run, is_told)
        self.findings = {} if self.journal is None else self.journal.findings
        self.outages = OutageGuard(run, self.journal, self)
        self.places: dict[Job, int] = {}
        self.arrived: dict[Job, Reading | BaseException] = {}
        self.waiting: deque[Job] = deque()
        # The readings of the batch that the run has been told.
        self.told: dict[Job, Reading] = {}
        self._ranks: dict[Job, int] = {}
        self._repeat: Job | None = None
        self._unwritten: list[tuple[Job, Reading]] = []
        self._error: BaseException | None = None
        self._error_rank = math.inf
        self._has_paid = False
        self._noted: object = None
        self._rounds = self._all_rounds()
        run.open()

    def next_jobs(self) -> list[Job]:
        """The next jobs that the journal does not answer; none when the run has ended."""
        return next(self._rounds, [])

    def take_over(self, jobs: list[Job], reading: Reading) -> None:
        """Go on with a batch whose first job was done elsewhere, and was told unless it is held."""
        self._begin(jobs)
        self._has_paid = bool(self.run.log.history.count or jobs[0].cost)
        if is_held(reading):
            self.arrived[jobs[0]] = reading
        else:
            self.told[self.waiting.popleft()] = reading
        self._book()
        self._rounds = self._all_rounds(jobs)

    def add_repeat(self, job: Job) -> None:
        """Let a repeat follow the batch. It is counted, and kept from the algorithm."""
        log, ahead = self.run.log, sum(bool(one.cost) for one in self.waiting)
        self.places[job] = log.history.count - log.outage_count + ahead
        self._ranks[job], self._repeat = len(self._ranks), job
        self.waiting.append(job)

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
        elif self.journal is not None and job is not self._repeat:
            self._unwritten.append((job, outcome))
            self._write_arrived()
        self._book()

    def accept_all(self, readings: Sequence[tuple[Job, Reading]]) -> None:
        """Take all of them, or raise and take none."""
        finished = [(job, one, self.preview(job, one), self.places[job]) for job, one in readings]
        if self.journal is not None and finished[0][0] is not self._repeat:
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
        """Call it when the jobs are done. If one raised, book all that has arrived and raise."""
        if self._error is not None:
            self._book(past_gaps=True)
            raise self._error

    def preview(self, job: Job, reading: Reading) -> Evaluation:
        if self.journal is not None:
            self.journal.check_shape(job, reading)
        return self.run.preview(job, reading, is_first=bool(job.cost) and not self.places[job])

    def abandon(self, error: BaseException) -> None:
        """End the run, save what has arrived, and attach the result to `error`."""
        self._write_arrived()
        self._book(past_gaps=True)
        if self.journal is not None:
            with suppress(OSError):
                self.journal.finish()
        self.run.stop = Stop(Status.INTERRUPTED)
        # Not `setattr`, which an exception that is a frozen dataclass refuses.
        vars(error)["dfo_result"] = self.result()

    def result(self) -> Result:
        result = self.run.result()
        self._add_early(result)
        result.message += self.outages.describe(result.status)
        if self.journal is not None:
            use_better_journal_point(result, self.run, self.journal)
        if self.run.method.revise is not None:
            self.run.method.revise(result)
        return result

    def close(self) -> None:
        self._rounds.close()
        self.run.close()
        if self.journal is not None:
            self.journal.close()

    def _all_rounds(self, begun: list[Job] | None = None) -> Generator[list[Job], None, None]:
        run, journal = self.run, self.journal
        if begun is not None:
            yield from self._finish_batch(begun)
        while jobs := run.ask():
            self._begin(jobs)
            if journal is not None:
                self.arrived |= journal.recall(
                    self.places, run.problem.rng if run.problem else None
                )
            yield from self._finish_batch(jobs)
        self._begin([])
        yield from self.outages.review_end()
        self._book(past_gaps=True)
        if journal is not None:
            journal.note_divergence(run.log.history.spent)
            self._note_iterate(journal)
            journal.finish()

    def _begin(self, jobs: list[Job]) -> None:
        log = self.run.log
        self.waiting, self._ranks = deque(jobs), {job: i for i, job in enumerate(jobs)}
        self.places, self.told, place = {}, {}, log.history.count - log.outage_count
        for job in jobs:
            self.places[job], place = place, place + bool(job.cost)

    def _finish_batch(self, jobs: list[Job]) -> Iterator[list[Job]]:
        was_searching = self.run.is_searching
        missing = [job for job in self.waiting if job not in self.arrived]
        if missing and self._error is None:
            if self.journal is not None:
                self.journal.begin_work(missing, self.run.log.history.spent)
                self._note_iterate(self.journal)
            yield missing
        self._book()
        self.settle()
        yield from self.outages.review(jobs, was_searching)
        self._book(past_gaps=True)
        self.settle()
        if self._has_paid:
            self.run.runs_out_of_time()

    def _note_iterate(self, journal: Journal) -> None:
        """Record what a run with samples would return now, if it is new."""
        run, last = self.run, self.run.builder.last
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
        early = [(job, self.arrived[job]) for job in self.waiting if job in self.arrived]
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
                self.journal.check_room()
            except OSError as error:
                self.halt(error)
            except Exception as error:
                self.arrived[job] = error
                self.halt(error, job)
            del self._unwritten[0]

    def _book(self, past_gaps: bool = False) -> None:
        while self.waiting and (past_gaps or self._can_book(self.waiting[0])):
            job = self.waiting.popleft()
            outcome = self.arrived.pop(job, None)
            if outcome is None:
                continue
            try:
                if job is self._repeat:
                    self.run.log.record_aside(job, outcome, is_wasted=False)
                elif isinstance(outcome, BaseException):
                    self.run.log.record_error(job, outcome)
                else:
                    self.run.tell(job, outcome)
                    self.told[job] = outcome
            except Exception as error:
                self.run.log.record_error(job, error)
                self.halt(error, job)

    def _can_book(self, job: Job) -> bool:
        """A failed start is not held back, since nothing has worked that could be repeated."""
        outcome = self.arrived.get(job)
        if not isinstance(outcome, Reading):
            return outcome is not None
        may_hold = not self.run.is_searching and self.outages.has_reference(job)
        return job is not self._repeat and not (may_hold and is_held(outcome))


def _open_journal(path: Any, run: Run, is_told: bool) -> Journal:
    method = run.method
    objective = "u" if method.keeps_argument else "samples" if run.log.is_sampled else "x"
    problem = run.space.x0.size, objective, run.constraints, run.oracle
    choices = run.settings, method.default_seed, run.workers, is_told
    journal = Journal(path, RunDescription(method.name, *problem, *choices))
    run.seed, run.workers = journal.seed, journal.workers
    return journal
