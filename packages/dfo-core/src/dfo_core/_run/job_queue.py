"""Hands out the jobs of a run, and passes their readings back in the order that it asked."""

import math
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dfo_core._engine.protocol import Stop
from dfo_core._engine.status import Status
from dfo_core._evaluations.table import Origin
from dfo_core._journal.records import Iterate
from dfo_core._journal.replay import Journal, RunDescription
from dfo_core._problem.jobs import Job
from dfo_core._problem.oracle import Reading
from dfo_core._results.history import Evaluation
from dfo_core._results.result import Result
from dfo_core._run.answer import Answer
from dfo_core._run.conclusion import conclude, ending_of, standing_of
from dfo_core._run.driver import Run
from dfo_core._run.outages.guard import OutageGuard
from dfo_core._run.outages.outcomes import is_held
from dfo_core._stages.reuse import Reuse


class JobQueue:
    """A reading goes to the journal when it arrives, and to the run when those before it have.

    A failure holds itself and the later readings back to the end of its batch, where `outages`
    may find that the point was not to blame. `places` has, for each job of the batch, the index
    that it gets in the history of a run without outages.
    """

    def __init__(self, run: Run, journal: Any, is_told: bool = False) -> None:
        self.run, self._goes_on = run, run.method._has(Reuse)
        run.origin = run.recorder.origin = Origin.TOLD if is_told else Origin.RUN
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
        self._final: Result | None = None
        self._rounds = self._all_rounds()
        run.open()

    def next_jobs(self) -> list[Job]:
        """The next jobs that the journal does not answer; none when the run has ended."""
        return next(self._rounds, [])

    def take_over(self, jobs: list[Job], reading: Reading) -> None:
        """Go on with a batch whose first job was done elsewhere, and was told unless it is held."""
        self._begin(jobs)
        self._has_paid = bool(self.run.table.paid or jobs[0].cost)
        if is_held(reading):
            self.arrived[jobs[0]] = reading
        else:
            self.told[self.waiting.popleft()] = reading
        self._book()
        self._rounds = self._all_rounds(jobs)

    def add_repeat(self, job: Job) -> None:
        """Let a repeat follow the batch. It is counted, and kept from the algorithm."""
        self.places[job] = self._next_place() + sum(bool(one.cost) for one in self.waiting)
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
        """Take all these readings, or raise and take none."""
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
        """Finish a round of jobs. If one has raised, book all that has arrived and raise."""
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
        self.run.stop = Stop(Status.INTERRUPTED)
        # Not `setattr`, which an exception that is a frozen dataclass refuses.
        vars(error)["dfo_result"] = self._end(error)
        if self.journal is not None:
            with suppress(OSError):
                self.journal.finish()

    def result(self) -> Result:
        return self._final or self._conclude()[0]

    def close(self) -> None:
        self._rounds.close()
        self.run.close()
        if self.journal is not None:
            self.journal.close()

    def _all_rounds(self, begun: list[Job] | None = None) -> Generator[list[Job], None, None]:
        run, journal = self.run, self.journal
        if begun is not None:
            yield from self._finish_batch(begun)
        if journal is not None:
            self._begin_again(journal, None)
        while jobs := run.ask():
            self._begin(jobs)
            if journal is not None:
                self.arrived |= journal.recall(
                    self.places, run.problem.rng if run.problem else None
                )
                if self._goes_on and journal.must_go_on([j for j in jobs if j not in self.arrived]):
                    self._begin_again(journal, run.table.spent)
                    continue
            yield from self._finish_batch(jobs)
        self._begin([])
        yield from self.outages.review_end()
        self._book(past_gaps=True)
        if journal is not None:
            journal.note_divergence(run.table.spent)
            self._final = self._end(None)
            journal.finish()

    def _begin_again(self, journal: Journal, spent: int | None) -> None:
        """Begin as the journal's last branch did, or after `spent` evaluations as a new one."""
        run, counted = self.run, journal.go_on(spent) if self._goes_on else ()
        self._begin([])
        self.arrived.clear()
        run.seed = journal.seed
        run.begin(journal.form, counted, journal.reading)
        self.outages = OutageGuard(run, journal, self)

    def _conclude(self) -> tuple[Result, Answer]:
        """Readings that still wait for an earlier one get their rows, but are not counted yet."""
        run, early = self.run, []
        for job in self.waiting if run.view.rows else ():
            if job.cost and isinstance(reading := self.arrived.get(job), Reading):
                early.append(run.quietly(run.recorder.enter, job, reading))
        return run.quietly(conclude, run, self.journal, early, self.outages.describe())

    def _end(self, error: BaseException | None) -> Result:
        """The result, which the journal is told if it has room."""
        result, answer = self._conclude()
        ending = ending_of(result, answer, self.run.builder.describe_failures(), error)
        if self.journal is not None:
            with suppress(OSError):
                self.journal.note(ending, None if error else self._new_iterate(self.journal))
        self.run.note_ending(ending)
        return result

    def _next_place(self) -> int:
        return len(self.run.table.paid) - self.run.outage_count

    def _begin(self, jobs: list[Job]) -> None:
        self.waiting, self._ranks = deque(jobs), {job: i for i, job in enumerate(jobs)}
        self.places, self.told, place = {}, {}, self._next_place()
        for job in jobs:
            self.places[job], place = place, place + bool(job.cost)

    def _finish_batch(self, jobs: list[Job]) -> Iterator[list[Job]]:
        was_searching = self.run.is_searching
        missing = [job for job in self.waiting if job not in self.arrived]
        if missing and self._error is None:
            if self.journal is not None:
                self.journal.begin_work(missing, self.run.table.spent)
                standing = self.run.quietly(standing_of, self.run, self.journal)
                self.journal.note(standing, self._new_iterate(self.journal))
            yield missing
        self._book()
        self.settle()
        yield from self.outages.review(jobs, was_searching)
        self._book(past_gaps=True)
        self.settle()
        if self._has_paid:
            self.run.runs_out_of_time()

    def _new_iterate(self, journal: Journal) -> Iterate | None:
        """What a run with samples would return now, unless the journal has it."""
        run, last = self.run, self.run.reports.last
        is_due = run.table.is_sampled and journal.has_written and self._noted != (last, run.stop)
        if not is_due or last is None:
            return None
        self._noted, (stop, answer) = (last, run.stop), run.own_answer()
        extras = {
            name: value
            for name, value in answer.extras.items()
            if isinstance(value, float | np.ndarray) and np.asarray(value).dtype == float
        }
        figures = answer.fun, answer.maxcv, run.table.spent, run.settings.maxfev
        success = run.builder.is_success(stop, answer)
        return Iterate(answer.x, *figures, success, extras, bool(answer.is_feasible))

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
                    self.run.recorder.record_void(job, outcome)
                elif isinstance(outcome, BaseException):
                    self.run.recorder.record_error(job, outcome)
                else:
                    self.run.tell(job, outcome)
                    self.told[job] = outcome
            except Exception as error:
                self.run.recorder.record_error(job, error)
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
    problem = run.space.region, run.objective, run.constraints, run.oracle
    choices = run.settings, method.default_seed, run.workers, is_told
    journal = Journal(path, RunDescription(method.name, *problem, *choices), run.table)
    run.seed, run.workers = journal.seed, journal.workers
    return journal
