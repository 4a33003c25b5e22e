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
from dfo_core._journal.header import RunDescription
from dfo_core._journal.journal import Journal
from dfo_core._journal.records import Iterate
from dfo_core._problem.jobs import Job, PointJob
from dfo_core._problem.oracle import Reading
from dfo_core._results.history import Evaluation
from dfo_core._results.result import Result
from dfo_core._run.answer import Answer
from dfo_core._run.conclusion import conclude, ending_of, standing_of
from dfo_core._run.corrections import asked_point, job_at, told_places
from dfo_core._run.driver import Run
from dfo_core._run.full_rounds import handed_out, planned_jobs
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
        self._reopened: list[int] = []
        self._batch: list[Job] = []
        self._first_place, self._is_new_branch = 0, True
        try:
            if self.journal is not None:
                self._begin_branch(self.journal)
                self._reopened = self.journal.replay.reopened() if is_told and run.goes_on else []
            run.open()
        except BaseException:
            self.close()
            raise

    def next_jobs(self) -> list[Job]:
        """The next jobs that the journal does not answer; none when the run has ended."""
        return next(self._rounds, [])

    @property
    def is_outdated(self) -> bool:
        """Whether a retracted value has been told anew. A new queue must then replay the run."""
        replay = self.journal and self.journal.replay
        return bool(self._reopened and replay and replay.replaced.keys() & replay.numbers.keys())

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
        self.places[job] = self.next_place() + sum(bool(one.cost) for one in self.waiting)
        self._ranks[job], self._repeat = len(self._ranks), job
        self.waiting.append(job)

    def fill(self, count: int) -> list[Job]:
        """Up to `count` further jobs for the batch in hand, chosen from all that has arrived."""
        run, journal = self.run, self.journal
        if self._reopened or self._repeat in self.waiting:
            return []
        added = (
            [journal.replay.rows.indices[row] for row in journal.replay.added] if journal else []
        )
        place = 1 + max([*self.places.values(), *added])
        left = run.settings.maxfev - run.outage_count - place
        jobs = run.quietly(planned_jobs, run, count, left, self._missing(), self.early_rows())
        for job in jobs:
            self._append(job, place)
            place += 1
        return jobs

    def note_trials(self, jobs: Sequence[Job], plate: int) -> None:
        """Keep these jobs open across restarts. A run that has not begun plans by the `plate`."""
        assert self.journal is not None
        run, journal = self.run, self.journal
        if self._reopened or self._repeat in self.waiting:
            return
        is_first = run.problem is None and not (journal.contents.plate or run.table.count)
        trials = {self.places[job]: job.x for job in jobs}
        journal.note_trials(self._first_place, trials, plate * is_first)
        run.workers = journal.contents.plate or run.workers

    def note_standing(self) -> None:
        """Let a report of the journal name the point that the result does."""
        if self.journal is not None and self.run.settings.noise_sd is not None:
            with suppress(OSError):
                self.journal.note(
                    self.run.quietly(standing_of, self.run, self.journal, self.early_rows())
                )

    def early_rows(self) -> list[int]:
        """Readings that wait for an earlier one, and added rows, count before their turn."""
        run, journal = self.run, self.journal
        pairs = [(job, self.arrived.get(job)) for job in self.waiting if job.cost]
        readings = [(job, one) for job, one in pairs if isinstance(one, Reading)]
        for job, reading in readings:
            is_point = isinstance(job, PointJob) and not math.isnan(reading.objective)
            if is_point and not (run.view.rows or run.recorder.is_open):
                run.quietly(run.recorder.open, job, reading)
        is_open = run.view.rows or run.recorder.is_open
        early = [run.quietly(run.recorder.enter, *pair) for pair in readings if is_open]
        if journal is not None and run.goes_on:
            early += journal.replay.unreached() if self._reopened else journal.replay.added
            del early[run.settings.maxfev - run.table.spent :]
        return early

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
        while True:
            jobs, is_diverging = self._next_batch()
            if self._reopened and (is_diverging or not jobs or self._missing()):
                yield self._reopen()
            elif is_diverging and journal is not None:
                journal.go_on(run.table.spent, run.empty_table())
                self._begin_branch(journal)
            elif jobs:
                yield from self._finish_batch(jobs)
            else:
                break
        yield from self.outages.review_end()
        self._book(past_gaps=True)
        if journal is not None:
            journal.note_divergence(run.table.spent)
            self._final = self._end(None)
            journal.finish()

    def _next_batch(self) -> tuple[list[Job], bool]:
        """The run's next jobs, and whether it must rather go on from all of its journal's rows.

        It must once added rows are due, or if it needs something new while others are left over.
        """
        run, journal = self.run, self.journal
        if journal is None:
            self._begin(jobs := run.ask())
            self._complete_batch()
            return jobs, False
        replay, added = journal.replay, journal.replay.added if run.goes_on else {}
        is_due = run.stop is None and min(added.values(), default=math.inf) <= self.next_place()
        self._begin(jobs := [] if is_due else run.ask())
        if not self._complete_batch():
            return jobs, True
        rng = run.problem.rng if run.problem else None
        self.arrived |= replay.recall(self.places, rng, run.move)
        if jobs:
            is_new = any(job not in replay.replaced for job in self._missing())
            return jobs, run.goes_on and is_new and replay.has_skipped
        is_changed = bool(added) or (journal.contents.is_corrected and replay.has_skipped)
        return jobs, is_due or (run.goes_on and is_changed and run.has_verdict)

    def _complete_batch(self) -> bool:
        """Add the trials that were handed out with it; and in stated noise, fill the round.

        Returns false if the algorithm now asks for another point than it did there.
        """
        run, journal, own = self.run, self.journal, [*self._batch]
        if not any(job.cost and isinstance(job, PointJob) for job in own):
            return True
        if journal is not None and run.goes_on:
            asked = {self.places[job]: job.x for job in own}
            for place, x in handed_out(journal, self._first_place, self._is_new_branch):
                if any((x == other).all() and place in (None, at) for at, other in asked.items()):
                    continue
                if place in asked and journal.replay.branch in journal.replay.rows.branches:
                    return False
                at = max(place or 0, 1 + max(self.places.values()))
                if at < run.settings.maxfev and (job := run.add_job(x)):
                    self._append(job, at)
            self._is_new_branch = False
        if run.settings.noise_sd is not None and run.origin != Origin.TOLD:
            self.fill(-len(self._batch) % run.workers)
        return True

    def _append(self, job: Job, place: int) -> None:
        self._batch.append(job)
        self.waiting.append(job)
        self.places[job], self._ranks[job] = place, len(self._ranks)

    def _begin_branch(self, journal: Journal) -> None:
        self._begin([])
        self._is_new_branch = True
        self.arrived.clear()
        self.run.seed, self.run.workers = journal.seed, journal.contents.plate or journal.workers
        self.run.begin(journal.replay)
        self.outages = OutageGuard(self.run, journal, self)

    def _reopen(self) -> list[Job]:
        """The retracted evaluations, with the rest of the batch if one of them belongs to it."""
        assert self.journal is not None
        replay, rows, missing = self.journal.replay, self.journal.replay.rows, self._missing()
        places, self.run.stop = told_places(replay, self.journal.contents, replay.branch), None
        for row in self._reopened:
            x = asked_point(rows, row)
            own = (job for job in missing if self.places[job] == places[row] and (job.x == x).all())
            job = next(own, None) or job_at(self.run, x)
            self.places[job], replay.replaced[job] = places[row], rows.numbers[row]
        self.journal.note(self.run.quietly(standing_of, self.run, self.journal))
        is_reached = any(job in replay.replaced for job in missing)
        return list(dict.fromkeys([*(missing if is_reached else ()), *replay.replaced]))

    def _missing(self) -> list[Job]:
        return [job for job in self.waiting if job not in self.arrived]

    def _conclude(self) -> tuple[Result, Answer]:
        early, remarks = self.early_rows(), self.outages.describe()
        return self.run.quietly(conclude, self.run, self.journal, early, remarks)

    def _end(self, error: BaseException | None) -> Result:
        """The result, which the journal is told if it has room."""
        result, answer = self._conclude()
        ending = ending_of(self.run, result, answer, error)
        if self.journal is not None:
            with suppress(OSError):
                self.journal.note(ending, None if error else self._new_iterate(self.journal))
        self.run.note_ending(ending)
        return result

    def next_place(self) -> int:
        return len(self.run.table.paid) - self.run.outage_count

    def _begin(self, jobs: list[Job]) -> None:
        self.waiting, self._ranks = deque(jobs), {job: i for i, job in enumerate(jobs)}
        self.places, self.told, place = {}, {}, self.next_place()
        self._batch, self._first_place = jobs, place
        for job in jobs:
            self.places[job], place = place, place + bool(job.cost)

    def _finish_batch(self, jobs: list[Job]) -> Iterator[list[Job]]:
        was_searching = self.run.is_searching
        if (missing := self._missing()) and self._error is None:
            if self.journal is not None:
                self.journal.begin_work(missing, self.places, self.run.table.spent)
                early = () if self.run.settings.noise_sd is None else self.early_rows()
                standing = self.run.quietly(standing_of, self.run, self.journal, early)
                self.journal.note(standing, self._new_iterate(self.journal))
            yield missing
        self._book()
        self.settle()
        # A plate's failed wells are the user's word, and no repeat may take a plate of its own.
        if not (self.journal is not None and self.journal.contents.trials):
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
    return Journal(path, RunDescription(method.name, *problem, *choices), run.empty_table())
