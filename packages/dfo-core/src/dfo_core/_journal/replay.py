"""A run's journal: it answers the jobs that earlier runs finished, and records the others."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from dfo_core._checks.warn import warn_caller
from dfo_core._evaluations.table import Table
from dfo_core._journal.file import read_path
from dfo_core._journal.fingerprint import Fingerprint
from dfo_core._journal.last_failures import LastFailures
from dfo_core._journal.lines import FORMAT, VERSION
from dfo_core._journal.randomness import describe_seed, fingerprint, new_seed, resumed_seed
from dfo_core._journal.records import (
    OBJECTIVES,
    Contents,
    Entry,
    Iterate,
    entry_record,
    iterate_record,
    read_entries,
    read_entry,
)
from dfo_core._journal.rows import JournalRows
from dfo_core._journal.run_notes import Ending, Standing, run_record
from dfo_core._journal.store import JournalStore
from dfo_core._journal.unused_rows import Key, UnusedRows, entry_key, job_key, repeat_key
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.jobs import DerivativeJob, Job, PointJob, SampleJob
from dfo_core._problem.options import Settings
from dfo_core._problem.oracle import Oracle, Reading
from dfo_core._problem.variables import Region
from dfo_core._results.history import Evaluation


@dataclass(frozen=True)
class RunDescription:
    """What a journal's header is made from, or held against. `objective` is a key of `OBJECTIVES`.

    `default_seed` stands in for the user's in a new journal. `is_told` says that the values come
    from `AskTell`, so that no function is known and a failure is the user's word.
    """

    solver: str
    region: Region
    objective: str
    constraints: Sequence[Constraint]
    oracle: Oracle
    settings: Settings
    default_seed: int | None
    workers: int
    is_told: bool


class Journal:
    """Enters a file's rows into `table`, answers jobs from them, and appends new ones.

    The run must use `seed` and `workers`. Rows are found by what was asked, not by their place, so
    any run can reuse them. A run has `diverged` if it needs something new, or ends, without having
    used the last one. What it adds then is a new branch. `numbers` has the record of each job of
    the batch that has one.
    """

    def __init__(self, path: Any, run: RunDescription, table: Table) -> None:
        self._run, self._path = run, read_path(path)
        self._store, self.contents = JournalStore(self._path, run.workers), Contents()
        # The names and limits of a `Study`.
        study = getattr(run.oracle.objective.fun, "_dfo_study", None)
        self._study = study if isinstance(study, dict) else None
        restates = self._study is not None and not table.is_sampled
        self._fingerprint = Fingerprint(
            None if run.is_told else run.oracle, run.constraints, restates
        )
        try:
            self._load(table)
        except BaseException:
            self._store.close()
            raise
        self.findings, self.form = dict(self.contents.findings), self._rows.form
        self.row_count, self._last_branch = table.count, max(self._rows.branches, default=0)
        # The rows before this one are those that a run must come to before it needs a new one.
        self._end = bisect_right(self._rows.numbers, self.contents.last)
        self._awaited, self._branch = (
            self._unused.flags.rfind(True, 0, self._end),
            self._last_branch,
        )
        self.numbers: dict[Job, int] = {}
        self._draws: dict[Job, str] = {}
        self._retried: dict[Job, int] = {}
        self._until: int | None = None
        self._working_kinds: set[str] = set()
        self._attempt: tuple[Job | None, int] = (None, 0)
        self.diverged = self.has_written = self._has_retried = self._has_begun = False

    @property
    def is_replaying(self) -> bool:
        """Whether an earlier run has gone on from here, or may have by the rules of format 1."""
        is_ahead = self.contents.inputs is None or self._unused.flags.find(True, self._end) >= 0
        return self._awaited >= 0 or (is_ahead and not self.has_written)

    @property
    def has_unused(self) -> bool:
        return True in self._unused.flags

    def must_go_on(self, missing: Sequence[Job]) -> bool:
        """Whether the run needs new evaluations before it has come to all the earlier ones."""
        is_new = any(job not in self._retried for job in missing)
        return is_new and not self.diverged and self._unused.flags.find(True, 0, self._end) >= 0

    def go_on(self, spent: int | None) -> Sequence[int]:
        """Give up the replay of earlier branches, and return their rows in the history's order.

        With `spent`, that of the last branch has failed too, and a new branch begins.
        """
        if spent is not None:
            self.note_divergence(spent, goes_on=True)
            self.seed = resumed_seed(self._first_seed, self._run.settings.seed)
        rows = self._rows.history(self.contents.void, self._branch)
        self._unused.remove(self._rows.before(self._branch))
        return rows

    def recall(self, places: dict[Job, int], rng: np.random.Generator | None) -> dict[Job, Reading]:
        """The readings that the journal has for a batch, given with its places in the history."""
        self._take_fingerprints(list(places), rng)
        self.numbers, self._retried = {}, {}
        if self._run.workers > 1:
            self._until = max((place for job, place in places.items() if job.cost), default=None)
        keys, found = {job: self._key(job) for job in places}, {}
        # A batch can ask the same thing twice, and each answer belongs in the place that it had.
        for job, place in places.items():
            if (reading := self._use(job, keys[job], (self._branch, place))) is not None:
                found[job] = reading
        for job in places:
            if job not in found and (reading := self._use(job, keys[job], None)) is not None:
                found[job] = reading
        if self._run.settings.retry_failed:
            self._retried = {
                job: self.numbers[job] for job in found if found[job].failure is not None
            }
            self._has_retried |= bool(self._retried)
        return {job: reading for job, reading in found.items() if job not in self._retried}

    def recall_repeat(self, job: Job, place: int) -> Reading | None:
        """What the repeat of a job that worked gave at this place, if an earlier run made one."""
        return self._use(job, repeat_key(_kind(job), job.x, place if job.cost else None), None)

    def begin_work(self, jobs: Sequence[Job], spent: int) -> None:
        """Prepare the file for jobs that are about to be paid for."""
        if any(job not in self._retried for job in jobs):
            self.note_divergence(spent)
        self.check_room()
        self._begin()

    def check_room(self) -> None:
        """Raise `OSError` if a further evaluation could not be kept in this journal."""
        self._store.check_room()

    def note_divergence(self, spent: int, goes_on: bool = False) -> None:
        """Begin a new branch if the run needs something new, or ends, before the last entry."""
        if self._awaited < 0 and not goes_on:
            return
        is_expected = self._has_retried or (spent and self._outgrows_budget())
        if goes_on and not self._has_begun:
            is_expected = is_expected or self._has_other_goals()
        self._awaited, self.diverged, self._branch = -1, True, 1 + self._last_branch
        if is_expected:
            return
        best = ", and the result is no worse than the journal's best" * (self._run.objective != "u")
        sequel = "It goes on from all" if goes_on else "It reuses those that match of"
        warn_caller(
            f"this run diverges from the journal {self._path} after "
            f"{spent} evaluations. Its options or x0 differ, or the "
            f"versions of the libraries or the BLAS. {sequel} its evaluations{best}."
        )

    def write(
        self, finished: Sequence[tuple[Job, Reading, Evaluation, int]], repeat: bool = False
    ) -> None:
        """Append jobs, each with its reading, what that shows, and its place in the history."""
        job, count = finished[-1][0], self._store.count
        if self._attempt[0] is job and self._attempt[1] < count:
            return  # Ctrl-C came just after it was written
        self._attempt = job, count
        entries = {}
        for job, reading, evaluation, index in finished:
            old = self._retried.get(job)
            branch, place = (
                (self._branch, index) if old is None else self._place(self._rows.row_of(old) or 0)
            )
            is_beside = evaluation.failure is not None and job.cost and old is None
            marks = self._draws.get(job), repeat, old, self._until if is_beside else None
            entries[job] = Entry(_kind(job), evaluation, reading, branch, place, job.cost, *marks)
            if isinstance(job, PointJob) and not math.isnan(evaluation.fun):
                entries[job].is_withheld = job.is_barred(evaluation.ineq)
        # What a function changes by itself shows once it has run, which a first job may not need.
        kinds = {entry.kind for entry in entries.values() if entry.has_worked}
        is_new = not (self.has_written and kinds <= self._working_kinds)
        records = self._changed_inputs(includes_files=True) if is_new else []
        findings = dict(self.findings)
        if findings != self.contents.findings:
            records.append({"kind": "findings", "findings": findings})
        self.numbers.update({job: count + len(records) + i for i, job in enumerate(entries)})
        self._store.append([*records, *map(entry_record, entries.values())])
        self._working_kinds |= kinds
        self.contents.findings, self.has_written = findings, True

    def note(self, standing: Standing, iterate: Iterate | None = None) -> None:
        """Append the run's standing or `Ending` if it is news, after what a sampled run returns."""
        contents, record, is_end = self.contents, standing.record(), isinstance(standing, Ending)
        records = [] if iterate is None else [iterate_record(replace(iterate, branch=self._branch))]
        if (
            is_end
            and not self._has_begun
            and (contents.run, contents.result) == (self._goals(), record)
        ):
            return
        self._begin()
        if is_end:
            records.append({"kind": "result", "result": record})
        elif record != (contents.standing or Standing().record()):
            records.append({"kind": "standing", "standing": record})
            contents.standing = record
        if records:
            self._store.append(records)

    def retract(self, numbers: list[int]) -> None:
        """These failures were not their points' fault, so no later run is to replay them."""
        if numbers:
            self._store.append([{"kind": "retraction", "records": numbers}])
            self._attempt = None, 0

    def restore(self, numbers: list[int]) -> list[int]:
        """Write retracted records again, since the run goes on with them. Returns their numbers."""
        count = self._store.count
        if numbers:
            self._store.append([self._store.record(number) for number in numbers])
        return list(range(count, self._store.count))

    def check_shape(self, job: Job, reading: Reading) -> None:
        """How many values a function gives is known only once it has been called."""
        first = self._rows.first
        if first is None or not isinstance(job, PointJob) or math.isnan(reading.objective):
            return
        old, new = _lengths(first), _lengths(reading)
        if old != new:
            raise self._other_shape(
                "the numbers of values of its constraints and Outputs", old, new
            )
        was, now = first.residuals, reading.residuals
        if was is not None and now is not None and was.size != now.size:
            raise self._other_shape("the number of residuals", was.size, now.size)

    def reading(self, row: int) -> Reading:
        """The whole reading of one of its rows, from the disk."""
        reading = self._read(row)[1]
        reading.row = row
        return reading

    def finish(self) -> None:
        """Leave the journal whole, even if it was replaced after the last record."""
        if self.has_written and (records := self._changed_inputs(includes_files=False)):
            self._store.append(records)
        self._store.secure()

    def close(self) -> None:
        self._store.close()

    def _load(self, table: Table) -> None:
        contents, records, lines = self.contents, self._store.read(), self._store.lines
        list(read_entries(islice(records, 1), lines, contents))
        self._take_over(contents)
        study = None if table.is_sampled else self._study
        self._rows = rows = JournalRows(table, contents, self._run.constraints, study)
        failures = LastFailures()

        def hashes() -> Iterator[int]:
            for number, entry in read_entries(records, lines, contents, first=1):
                try:
                    rows.add(number, entry)
                except ValueError as error:
                    raise self._other_shape("constraints", f"one where {error}", "these") from None
                failures.add(number, entry)
                yield hash(entry_key(entry))

        self._unused = UnusedRows(hashes())
        self._unused.remove(rows.void(contents.void))
        self._check_inputs(contents)
        # An outage may have caused the failures at the end. Format 1 keeps all of its own.
        doubtful = failures.doubtful(contents.void, max(rows.branches, default=0))
        if doubtful and not self._run.is_told and contents.inputs is not None:
            self.retract(doubtful)
            contents.retract(doubtful)
            self._unused.remove(rows.void(doubtful))

    def _begin(self) -> None:
        """Record this run's goals, which also takes back an earlier run's ending."""
        if self._has_begun:
            return
        contents, goals, records = self.contents, self._goals(), []
        if self._study not in (None, contents.study):
            records.append({"kind": "study", "study": self._study})
        if records or goals != contents.run or contents.result is not None:
            self._store.append([*records, {"kind": "run", "run": goals}])
            contents.standing = None
        self._has_begun = True

    def _has_other_goals(self) -> bool:
        """Whether a bound, a limit or a study differs from the last run's."""
        old, new = self.contents.run or {}, self._goals()
        is_other = any(
            old.get(key, new[key]) != new[key] for key in ("lower", "upper", "constraints")
        )
        return is_other or self._study not in (None, self.contents.study)

    def _goals(self) -> dict[str, Any]:
        return run_record(
            self._run.solver, self._run.region, self._run.constraints, self._run.settings
        )

    def _check_inputs(self, contents: Contents) -> None:
        """Compare the functions with the journal's fingerprint, which format 1 lacks."""
        if contents.inputs is None:
            return
        if self._run.settings.accept_changes or not self.has_unused:
            if self._fingerprint.differs_from(contents.inputs):
                contents.findings = {}
                self._store.append([{"kind": "findings", "findings": {}}])
        else:
            self._fingerprint.check(contents.inputs, self._path)
            return
        if (inputs := self._fingerprint.following(contents.inputs)) != contents.inputs:
            self._store.append([{"kind": "inputs", "inputs": inputs}])
            contents.inputs = inputs

    def _changed_inputs(self, includes_files: bool) -> list[dict[str, Any]]:
        """The record of which inputs the functions themselves change, if there are new ones."""
        if (old := self.contents.inputs) is None:
            return []
        new = old | dict.fromkeys(self._fingerprint.changed_by_the_run(includes_files))
        self.contents.inputs = new
        return [] if new == old else [{"kind": "inputs", "inputs": new}]

    def _read(self, row: int) -> tuple[Entry, Reading]:
        entry = read_entry(self._store.record(number := self._rows.numbers[row]))
        return entry, self._rows.reading(number, entry)

    def _place(self, row: int) -> tuple[int, int]:
        return self._rows.branches[row], self._rows.indices[row]

    def _key(self, job: Job) -> Key:
        u = job.u if isinstance(job, SampleJob) else None
        return job_key(_kind(job), job.x, u, self._draws.get(job), job.cost)

    def _outgrows_budget(self) -> bool:
        """A run with samples fits its last steps to `maxfev`, so a longer one must do them anew."""
        last = self.contents.iterates.get(self._branch)
        return last is not None and last.maxfev < self._run.settings.maxfev

    def _take_over(self, contents: Contents) -> None:
        """Begin the file, or fit the run to its header."""
        run, header, shape = self._run, contents.header, _shape(self._run)
        if header is None:
            seed = run.default_seed if run.settings.seed is None else run.settings.seed
            self.seed, self.workers = new_seed() if seed is None else seed, run.workers
            opening = {"format": FORMAT, "version": VERSION, "solver": run.solver}
            choices = {"seed": describe_seed(self.seed), "workers": run.workers}
            self._first_seed, contents.inputs = choices["seed"], self._fingerprint.following({})
            self._store.append([opening | shape | choices | {"inputs": contents.inputs}])
            return
        if header["variables"] != shape["variables"]:
            raise self._other_shape("variables", header["variables"], shape["variables"])
        if header["objective"] != shape["objective"]:
            calls = (OBJECTIVES[each["objective"]] for each in (header, shape))
            raise self._other_shape("objective", *calls)
        if header["constraints"] != shape["constraints"]:
            raise self._other_shape("constraints", header["constraints"], shape["constraints"])
        self._first_seed = header["seed"]
        self.seed, self.workers = resumed_seed(header["seed"], run.settings.seed), header["workers"]

    def _other_shape(self, what: str, old: object, new: object) -> ValueError:
        return ValueError(
            f"the journal {self._path} is of a problem of another shape. It differs in {what}: "
            f"{old} there, {new} here. Give journal another path."
        )

    def _take_fingerprints(self, jobs: Sequence[Job], rng: np.random.Generator | None) -> None:
        """Identify each draw of samples, once, and before a function can change it."""
        self._draws, known = {}, {}
        for job in jobs:
            if isinstance(job, SampleJob) and job.u is None:
                assert rng is not None
                if id(job.argument) not in known:
                    known[id(job.argument)] = fingerprint(job.argument, rng)
                self._draws[job] = known[id(job.argument)]

    def _use(self, job: Job, key: Key, place: tuple[int, int] | None) -> Reading | None:
        """The oldest unused answer to a job, or the one from this branch and place."""
        for row in self._unused.candidates(key):
            if job.cost and place not in (None, self._place(row)):
                continue
            entry, old = self._read(row)
            reading = self._run.oracle.adapt(old, job.cutoffs) if isinstance(job, PointJob) else old
            if reading is not None and entry_key(entry) == key:
                self._unused.remove([row])
                self.numbers[job], reading.row = self._rows.numbers[row], row
                self._awaited = -1 if row == self._awaited else self._awaited
                return reading
        return None


def _shape(run: RunDescription) -> dict[str, Any]:
    return {
        "variables": run.region.lower.size,
        "objective": run.objective,
        "constraints": [
            "function" if c.matrix is None else f"{c.matrix.shape[0]} linear"
            for c in run.constraints
        ],
    }


def _lengths(reading: Reading) -> list[int]:
    return [block.size for block in reading.blocks if block is not None]


def _kind(job: Job) -> str:
    if isinstance(job, SampleJob):
        return "gradients" if job.gradient else "samples"
    return "derivatives" if isinstance(job, DerivativeJob) else "point"
