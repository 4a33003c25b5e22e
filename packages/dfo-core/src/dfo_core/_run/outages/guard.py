"""After failures in a row, repeats a job that worked. If that fails too, it is an outage."""

import math
import time
from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Protocol

from dfo_core._engine.protocol import Stop
from dfo_core._engine.status import Status
from dfo_core._engine.verdict import AT_REST
from dfo_core._journal.journal import Journal
from dfo_core._problem.jobs import DerivativeJob, Job, PointJob, SampleJob
from dfo_core._problem.oracle import Reading
from dfo_core._run.driver import Run
from dfo_core._run.outages.outcomes import Outcome, held_outcome, told_outcome
from dfo_core._run.outages.streak import FailureStreak

# Seconds between tries. Each is an evaluation, so the pauses double, up to a share of the wait.
_FIRST_PAUSE, _LONGEST_PAUSE, _LONGEST_SHARE = 1.0, 1800.0, 1 / 4
# A batch that meets this many outages ends the run.
_MOST_OUTAGES = 10
_LONGEST_REASON = 150


class Batch(Protocol):
    """The jobs in hand. The run has been `told` some, and the others are `waiting`."""

    places: dict[Job, int]
    arrived: dict[Job, Reading | BaseException]
    waiting: deque[Job]
    told: dict[Job, Reading]

    def add_repeat(self, job: Job) -> None: ...


class OutageGuard:
    """Its generators yield jobs, and expect their readings in the batch when they go on.

    It decides only between batches, so that a run is the same with workers as without. A repeat
    that works at once is part of the run, and is journalled. All that an outage wastes counts in
    this call only, so the next call is the run that would have been without it.
    """

    def __init__(self, run: Run, journal: Journal | None, batch: Batch) -> None:
        self._run, self._journal, self._batch = run, journal, batch
        self._streaks: dict[bool | type, FailureStreak] = {}
        # The records of derivatives that came without a gradient since the last job that worked.
        self._without_gradient: list[int] = []
        if run.reference is not None:
            self._streak(run.reference)

    def has_reference(self, job: Job) -> bool:
        return _function(job) in self._streaks

    def note_working(self, job: Job, reading: Reading) -> bool:
        """A quick `review` of one job that was told. False if it has failed after all."""
        _, has_worked, failure = told_outcome(job, reading)
        if has_worked:
            self._streak(job).calls += 1
        return failure is None

    def review(self, jobs: list[Job], was_searching: bool) -> Iterator[list[Job]]:
        """Look at a finished batch, and redo or drop the failures that an outage has caused."""
        if was_searching:
            for job, reading in self._batch.told.items():
                is_unread = isinstance(job, PointJob) and math.isnan(reading.objective)
                if reading.failure is None and not is_unread:
                    self._streak(job)
            return
        for _ in range(_MOST_OUTAGES):
            groups = self._outcomes(jobs)
            failing = [
                s for s, batch in groups.items() if any(one.failure is not None for one in batch)
            ]
            due = next((streak for streak in failing if streak.is_due(groups[streak])), None)
            # A repeat that costs nothing has no place in the history to be known by.
            placed = (streak for streak in failing if streak.reference.cost or streak is due)
            cleared = next(filter(self._recall, placed), None)
            if cleared is None and due is not None:
                has_worked = yield from self._check(due)
                if has_worked is False:
                    if (yield from self._sit_out(due, groups, self._run.settings.outage_wait)):
                        continue
                    return
                cleared = due if has_worked else None
            for streak, batch in groups.items():
                streak.add(batch, self._records(batch), streak is cleared)
            self._note_derivatives(jobs, groups)
            return
        self._run.stop = Stop(Status.OUTAGE, "It has come and gone again and again.")

    def review_end(self) -> Iterator[list[Job]]:
        """A run that has come to rest among failures may owe that to an outage."""
        stop = self._run.stop
        streak = next((s for s in self._streaks.values() if s.ends_in_doubt), None)
        if stop is None or stop.status not in AT_REST or streak is None or self._recall(streak):
            return
        if (yield from self._check(streak)) is False:
            yield from self._sit_out(streak, {}, 0.0)

    def describe(self) -> str:
        """What the result's message says of outages."""
        cost, status = self._run.outage_cost, self._run.stop and self._run.stop.status
        if not cost or status == Status.OUTAGE:
            return ""
        is_owed = status == Status.MAXFEV and bool(self._journal and self._journal.name)
        advice = " The same call again has them to spend." * is_owed
        return f" Outages have wasted {cost} evaluations.{advice}"

    def _streak(self, job: Job) -> FailureStreak:
        if (streak := self._streaks.get(key := _function(job))) is None:
            reference = replace(job, answer=None)
            if isinstance(reference, PointJob):
                reference.cutoffs, reference.barrier, reference.asked = {}, None, None
            is_patient = self._run.settings.outage_wait > 0
            streak = self._streaks[key] = FailureStreak(reference, is_patient)
        return streak

    def _outcomes(self, jobs: list[Job]) -> dict[FailureStreak, list[Outcome]]:
        """The batch's outcomes, for each function from when it has first worked."""
        groups: dict[FailureStreak, list[Outcome]] = {}
        for job in jobs:
            if job in self._batch.told:
                outcome = told_outcome(job, self._batch.told[job])
            elif isinstance(reading := self._batch.arrived.get(job), Reading):
                try:
                    outcome = held_outcome(job, reading, self._run)
                except ValueError:  # It is raised again when the run is told.
                    return {}
            else:
                continue
            if outcome.has_worked or self.has_reference(job):
                groups.setdefault(self._streak(job), []).append(outcome)
        return groups

    def _records(self, outcomes: list[Outcome]) -> list[int]:
        """The journal's numbers of the failures."""
        numbers = {} if self._journal is None else self._journal.replay.numbers
        return [numbers[job] for job, _, why in outcomes if why is not None and job in numbers]

    def _note_derivatives(
        self, jobs: list[Job], groups: dict[FailureStreak, list[Outcome]]
    ) -> None:
        if self._journal is None:
            return
        if any(one.has_worked for batch in groups.values() for one in batch):
            self._without_gradient = []
        for job in jobs:
            reading = self._batch.told.get(job)
            if isinstance(job, DerivativeJob) and reading is not None and not reading.gradients:
                self._without_gradient.append(self._journal.replay.numbers[job])

    def _recall(self, streak: FailureStreak) -> bool:
        """Take the repeat that an earlier run made here, whether or not this run would make it."""
        if self._journal is None or not self._can_pay(streak.reference):
            return False
        job, batch = self._new_repeat(streak), self._batch
        if (reading := self._journal.replay.recall_repeat(job, batch.places[job])) is None:
            batch.waiting.pop()
            return False
        batch.arrived[job] = reading
        return True

    def _check(self, streak: FailureStreak) -> Generator[list[Job], None, bool | None]:
        """Whether the repeat works. `None` if it cannot be made."""
        journal, batch = self._journal, self._batch
        if journal is not None and journal.is_replaying:
            return None
        if (job := (yield from self._repeat(streak))) is None:
            return None
        reading = batch.arrived[job]
        assert isinstance(reading, Reading)
        if held_outcome(job, reading, self._run).failure is not None:
            return False
        if journal is not None:
            shown = self._run.preview(job, reading, is_first=False)
            journal.write([(job, reading, shown, batch.places[job])], repeat=True)
        return True

    def _repeat(self, streak: FailureStreak) -> Generator[list[Job], None, Job | None]:
        """The job, once it has arrived; or `None` if the budget does not allow it."""
        if not self._can_pay(streak.reference):
            return None
        if self._journal is not None:
            self._journal.check_room()
        job = self._new_repeat(streak)
        yield [job]
        if job in self._batch.arrived:
            return job
        self._batch.waiting.pop()
        return None

    def _sit_out(
        self, streak: FailureStreak, groups: dict[FailureStreak, list[Outcome]], seconds: float
    ) -> Generator[list[Job], None, bool]:
        """The repeat has failed. Redo the batch's failures when it works, or end the run."""
        batch, journal = self._batch, self._journal
        failed = [one for each in groups.values() for one in each if one.failure is not None]
        held = [one for one in failed if one.job not in batch.told]
        told = [one for one in failed if one.job in batch.told]
        earlier = [self._without_gradient, *(each.suspects for each in self._streaks.values())]
        if journal is not None:
            journal.retract([*(n for numbers in earlier for n in numbers), *self._records(failed)])
        repeat = batch.waiting.pop()
        for job, _, _ in held:
            self._waste(job)
        reason = self._waste(repeat)
        for pause in _pauses(streak.tries() - 1, seconds):
            if not self._can_pay(streak.reference) or not self._pause(pause):
                break
            if (yield from self._repeat(streak)) is None:
                break
            if (reason := self._waste(batch.waiting.pop())) is None:
                break
        if reason is not None:
            self._run.stop = Stop(
                Status.OUTAGE, f"It gave: {reason[:_LONGEST_REASON].rstrip('.')}."
            )
            return False
        if journal is not None:
            for numbers in earlier:
                numbers[:] = journal.restore(numbers)
            jobs = [one.job for one in told]
            journal.replay.numbers.update(
                zip(jobs, journal.restore(self._records(told)), strict=True)
            )
        if affordable := self._affordable([one.job for one in held]):
            yield affordable
        return True

    def _pause(self, seconds: float) -> bool:
        """False if `maxtime` passes meanwhile."""
        end = time.monotonic() + seconds
        while not self._run.runs_out_of_time():
            if (left := end - time.monotonic()) <= 0:
                return True
            time.sleep(min(left, _FIRST_PAUSE))
        return False

    def _new_repeat(self, streak: FailureStreak) -> Job:
        job = replace(streak.reference)
        self._batch.add_repeat(job)
        return job

    def _waste(self, job: Job) -> str | None:
        """Count a call as lost to the outage. Returns why it failed, if it did."""
        reading = self._batch.arrived.pop(job)
        assert isinstance(reading, Reading)
        if job.cost:
            self._run.recorder.record_void(job, reading)
            self._run.outage_count += 1
            self._run.outage_cost += job.cost
        return held_outcome(job, reading, self._run).failure

    def _can_pay(self, job: Job) -> bool:
        return bool(self._affordable([job]))

    def _affordable(self, jobs: list[Job]) -> list[Job]:
        unbooked = sum(job.cost for job in self._batch.arrived)
        left = self._run.settings.maxfev - self._run.table.spent - unbooked
        return [job for job in jobs if (left := left - job.cost) >= 0]


def _function(job: Job) -> bool | type:
    """With samples, the constraints, `fun` and `jac` are called apart, and may fail apart."""
    return job.gradient if isinstance(job, SampleJob) else type(job)


def _pauses(at_once: int, seconds: float) -> Iterator[float]:
    """Before each try: none for the first few, and then longer ones until `seconds` are over."""
    end, longest = time.monotonic() + seconds, min(_LONGEST_PAUSE, _LONGEST_SHARE * seconds)
    yield from [0.0] * at_once
    pause = min(_FIRST_PAUSE, longest)
    while (left := end - time.monotonic()) > 0:
        yield min(pause, left)
        pause = min(2 * pause, longest)
