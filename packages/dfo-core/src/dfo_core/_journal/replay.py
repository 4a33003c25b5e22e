"""Answers a run's jobs from the rows of its journal, and knows which rows it has not come to."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from dfo_core._evaluations.table import Origin, State, Table
from dfo_core._journal.header import RunDescription, other_shape
from dfo_core._journal.last_failures import LastFailures
from dfo_core._journal.randomness import fingerprint
from dfo_core._journal.records import Contents, Entry, kind_of, read_entry
from dfo_core._journal.rows import JournalRows
from dfo_core._journal.unused_rows import Key, UnusedRows, entry_key, job_key, repeat_key
from dfo_core._numerics.arrays import Array
from dfo_core._problem.jobs import Job, PointJob, SampleJob
from dfo_core._problem.oracle import Reading

# Puts a job at the point where it was run. False if today's goals rule that point out.
Move: TypeAlias = Callable[[PointJob, Array], bool]


class Replay:
    """Enters `entries` into `table`. Rows are found by what was asked, so any run can use them.

    The run follows a `branch`. For the batch in hand, `numbers` has the record of each job that has
    one, `replaced` the record that a job is to replace, and `draws` what identifies its samples.
    """

    def __init__(
        self,
        name: str,
        run: RunDescription,
        table: Table,
        contents: Contents,
        entries: Iterable[tuple[int, Entry]],
        record: Callable[[int], dict[str, Any]],
    ) -> None:
        self._run, self._contents, self._record = run, contents, record
        study = None if table.is_sampled else run.study
        self.rows = rows = JournalRows(table, contents, run.constraints, study)
        self._failures = LastFailures()

        def hashes() -> Iterator[int]:
            for number, entry in entries:
                try:
                    reading = rows.add(number, entry)
                except ValueError as error:
                    raise other_shape(name, "constraints", f"one where {error}", "these") from None
                self._failures.add(number, entry, reading)
                yield hash(entry_key(entry))

        self._unused = UnusedRows(hashes())
        self._unused.remove([*rows.added, *rows.void(contents.void)])
        self.branch = self._last_branch = max(rows.branches, default=0)
        self.numbers: dict[Job, int] = {}
        self.replaced: dict[Job, int] = {}
        self.draws: dict[Job, str] = {}
        self.has_retried = False
        self._find_end()

    @property
    def is_behind(self) -> bool:
        """Whether the run has yet to come to the last row, which it must before it needs more."""
        return self._awaited >= 0

    @property
    def has_skipped(self) -> bool:
        """Whether it has left out any row up to that one, or told anew later, that was paid for."""
        row, costs = -1, self.rows.table.costs
        end = len(self._unused.flags) if self._contents.is_corrected else self._end
        while (row := self._unused.flags.find(True, row + 1, end)) >= 0:
            if costs[row]:
                return True
        return self.is_behind

    @property
    def has_later(self) -> bool:
        """Whether unused rows follow the last, as those after a retracted failure do."""
        return self._unused.flags.find(True, self._end) >= 0

    @property
    def has_unused(self) -> bool:
        return True in self._unused.flags

    @property
    def added(self) -> dict[int, int]:
        """The rows that were added to this branch, each with the place at which it is taken up."""
        rows = self.rows
        return {
            row: place
            for row, place in rows.added.items()
            if rows.branches[row] == self.branch and rows.table.states[row] != State.VOID
        }

    def reopened(self) -> list[int]:
        """The rows that the user has retracted, and that no run has evaluated again or passed."""
        rows, found = self.rows, []
        for number, retraction in self._contents.reopened.items():
            row, first = rows.row_of(number), bisect_right(rows.numbers, retraction)
            later = map(rows.place, range(first, len(rows.numbers)))
            last = max(rows.branches[:first], default=0)
            if row is None or row in rows.added:
                continue
            if all(place != rows.place(row) and place[0] <= last for place in later):
                found.append(row)
        return found

    def unreached(self) -> list[int]:
        """The rows of the history that the run has not come to, the added ones among them."""
        if not ((added := self.added) or self.has_unused):
            return []
        history = self.rows.history(self._contents.void)
        return [row for row in history if self._unused.flags[row] or row in added]

    def drop_doubtful(self) -> list[int]:
        """Void the failures at the end that an outage may have caused. Returns their numbers."""
        if doubtful := self._failures.doubtful(self._contents.void, self._last_branch):
            self._contents.retract(doubtful)
            self._unused.remove(self.rows.void(doubtful))
            self._find_end()
        return doubtful

    def branch_off(self) -> None:
        """Let what the run writes from now on be a new branch."""
        self._awaited, self.branch = -1, self._last_branch + 1

    def take_earlier(self) -> Sequence[int]:
        """The history before this branch. Its rows are counted as a whole, and answer no job."""
        self._unused.remove(self.rows.before(self.branch))
        self._awaited = self._unused.flags.rfind(True, 0, self._end)
        return self.rows.history(self._contents.void, self.branch)

    def recall(
        self, places: dict[Job, int], rng: np.random.Generator | None, move: Move
    ) -> dict[Job, Reading]:
        """The readings that the journal has for a batch, given with its places in the history."""
        self._take_fingerprints(list(places), rng)
        self.numbers, self.replaced = {}, {}
        keys, found = {job: self._key(job) for job in places}, {}
        # A batch can ask the same thing twice, and each answer belongs in the place that it had.
        for job, place in places.items():
            if (reading := self._use(job, keys[job], (self.branch, place), move)) is not None:
                found[job] = reading
        for job in places:
            if job not in found and (reading := self._use(job, keys[job], None, move)) is not None:
                found[job] = reading
        if self._run.settings.retry_failed:
            self.replaced = {
                job: self.numbers[job] for job in found if found[job].failure is not None
            }
            self.has_retried |= bool(self.replaced)
        return {job: reading for job, reading in found.items() if job not in self.replaced}

    def recall_repeat(self, job: Job, place: int) -> Reading | None:
        """What the repeat of a job that worked gave at this place, if an earlier run made one."""
        key = repeat_key(kind_of(job), job.x, place if job.cost else None)
        return self._use(job, key, None, lambda *_: True)

    def reading(self, row: int) -> Reading:
        """The whole reading of one of its rows, from the disk."""
        return self._read(row)[1]

    def _find_end(self) -> None:
        self._end = bisect_right(self.rows.numbers, self._contents.last)
        self._awaited = self._unused.flags.rfind(True, 0, self._end)

    def _read(self, row: int) -> tuple[Entry, Reading]:
        entry = read_entry(self._record(number := self.rows.numbers[row]))
        reading = self.rows.reading(number, entry)
        reading.row = row
        return entry, reading

    def _key(self, job: Job) -> Key:
        u = job.u if isinstance(job, SampleJob) else None
        return job_key(kind_of(job), job.x, u, self.draws.get(job), job.cost)

    def _take_fingerprints(self, jobs: Sequence[Job], rng: np.random.Generator | None) -> None:
        """Identify each draw of samples, once, and before a function can change it."""
        self.draws, known = {}, {}
        for job in jobs:
            if isinstance(job, SampleJob) and job.u is None:
                assert rng is not None
                if id(job.argument) not in known:
                    known[id(job.argument)] = fingerprint(job.argument, rng)
                self.draws[job] = known[id(job.argument)]

    def _use(self, job: Job, key: Key, place: tuple[int, int] | None, move: Move) -> Reading | None:
        """The oldest unused answer to a job, or the one from this branch and place."""
        for row in self._unused.candidates(key):
            if job.cost and place not in (None, self.rows.place(row)):
                continue
            entry, old = self._read(row)
            reading = old if entry_key(entry) == key else None
            if reading is not None and isinstance(job, PointJob):
                reading = self._run.oracle.adapt(old, job.cutoffs if entry.asked is None else {})
                if reading and entry.asked is not None and not move(job, entry.evaluation.x):
                    continue
            if reading is not None:
                self._unused.remove([row])
                self.rows.table.origins[row] = Origin.TOLD if self._run.is_told else Origin.RUN
                self.numbers[job], reading.row = self.rows.numbers[row], row
                self._awaited = -1 if row == self._awaited else self._awaited
                return reading
        return None
