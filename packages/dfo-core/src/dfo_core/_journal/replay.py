"""A run's journal: it answers the jobs that earlier runs finished, and records the others."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dfo_core._checks.warn import warn_caller
from dfo_core._journal.file import read_path
from dfo_core._journal.fingerprint import Fingerprint
from dfo_core._journal.index import EntryIndex, Key, entry_key, key_of, repeat_key
from dfo_core._journal.lines import FORMAT, VERSION
from dfo_core._journal.randomness import describe_seed, fingerprint, new_seed, resumed_seed
from dfo_core._journal.records import (
    OBJECTIVES,
    Contents,
    Entry,
    Iterate,
    entry_record,
    iterate_record,
    read_entry,
)
from dfo_core._journal.store import JournalStore
from dfo_core._numerics.arrays import Array
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.jobs import DerivativeJob, Job, PointJob, SampleJob
from dfo_core._problem.normal_form import NormalForm
from dfo_core._problem.options import Settings
from dfo_core._problem.oracle import Oracle, Reading
from dfo_core._results.history import Evaluation


@dataclass(frozen=True)
class RunDescription:
    """What a journal's header is made from, or held against. `objective` is a key of `OBJECTIVES`.

    `default_seed` stands in for the user's in a new journal. `is_told` says that the values come
    from `AskTell`, so that no function is known and a failure is the user's word.
    """

    solver: str
    size: int
    objective: str
    constraints: Sequence[Constraint]
    oracle: Oracle
    settings: Settings
    default_seed: int | None
    workers: int
    is_told: bool


class Journal:
    """Answers jobs from the file, and appends new ones. The run must use `seed` and `workers`.

    Entries are found by what was asked, not by their place, so any run can reuse them. A run has
    `diverged` if it needs something new, or ends, without having used the last entry. What it adds
    then is a new branch. `numbers` has the record of each job of the batch that has one.
    """

    def __init__(self, path: Any, run: RunDescription) -> None:
        self._run, self._path = run, read_path(path)
        self._store = JournalStore(self._path, run.workers)
        self._fingerprint = Fingerprint(None if run.is_told else run.oracle, run.constraints)
        try:
            self._index = index = EntryIndex(self._store)
            self.contents = contents = index.contents
            self._first = contents.first_working
            self._form = self._take_over(contents)
            self._check_inputs(contents)
            # The names and limits of a `Study`, for reports.
            study = getattr(run.oracle.objective.fun, "_dfo_study", None)
            if isinstance(study, dict) and study != contents.study:
                self._store.append([{"kind": "study", "study": study}])
            if not run.is_told and (doubtful := index.doubtful()):
                self.retract(doubtful)
                index.retract(doubtful)
        except BaseException:
            self._store.close()
            raise
        self.findings = dict(contents.findings)
        self._awaited, self._branch = index.last_standing(), index.last_branch
        self.numbers: dict[Job, int] = {}
        self._draws: dict[Job, str] = {}
        self._retried: dict[Job, int] = {}
        self._until: int | None = None
        self._working_kinds: set[str] = set()
        self._attempt: tuple[Job | None, int] = (None, 0)
        self.diverged = self.has_written = self._has_retried = False

    @property
    def is_replaying(self) -> bool:
        """Whether an earlier run has gone on from here, or may have by the rules of format 1."""
        is_ahead = self.contents.inputs is None or self._index.has_unused_beyond_last()
        return self._awaited is not None or (is_ahead and not self.has_written)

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
        """Call it before these jobs are paid for."""
        if any(job not in self._retried for job in jobs):
            self.note_divergence(spent)
        self.check_room()

    def check_room(self) -> None:
        """Raise `OSError` if a further evaluation could not be kept in this journal."""
        self._store.check_room()

    def note_divergence(self, spent: int) -> None:
        """Call it when the run needs something new, and when it ends."""
        if self._awaited is None:
            return
        is_expected = self._has_retried or (spent and self._outgrows_budget())
        self._awaited, self.diverged, self._branch = None, True, 1 + self._index.last_branch
        if is_expected:
            return
        best = ", and the result is no worse than the journal's best"
        warn_caller(
            f"this run diverges from the journal {self._path} after "
            f"{spent} evaluations. Its options or x0 differ, or the "
            "versions of the libraries or the BLAS. Evaluations that match are still reused"
            f"{'' if self._run.objective == 'u' else best}."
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
            branch, place = (self._branch, index) if old is None else self._index.place(old)
            is_beside = evaluation.failure is not None and job.cost and old is None
            marks = self._draws.get(job), repeat, old, self._until if is_beside else None
            entries[job] = Entry(_kind(job), evaluation, reading, branch, place, job.cost, *marks)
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

    def write_iterate(self, iterate: Iterate) -> None:
        self._store.append([iterate_record(replace(iterate, branch=self._branch))])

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
        if self._first is None or not isinstance(job, PointJob) or math.isnan(reading.objective):
            return
        old, new = (_lengths(each) for each in (self._first.reading, reading))
        if old != new:
            raise self._other_shape(
                "the numbers of values of its constraints and Outputs", old, new
            )
        was, now = self._first.reading.residuals, reading.residuals
        if was is not None and now is not None and was.size != now.size:
            raise self._other_shape("the number of residuals", was.size, now.size)

    def entries(self) -> Iterator[Entry]:
        """Those of earlier runs, read from the disk one at a time."""
        return map(self._entry, self._index.standing())

    def unused(self) -> Iterator[Entry]:
        return map(self._entry, self._index.unused())

    def violation(self, entry: Entry) -> float:
        """Of a point, under this run's limits; infinite beyond one that must be kept."""
        assert self._form is not None
        form = self._form
        c = form.values(self._blocks(entry), complete=False)
        is_barred = (c > 0) & form.keep_feasible & ~form.linear
        return math.inf if is_barred.any() else form.violation(c)

    def finish(self) -> None:
        """Leave the journal whole, even if it was replaced after the last record."""
        if self.has_written and (records := self._changed_inputs(includes_files=False)):
            self._store.append(records)
        self._store.secure()

    def close(self) -> None:
        self._store.close()

    def _check_inputs(self, contents: Contents) -> None:
        """A journal of format 1 has no fingerprint, and gets none."""
        if contents.inputs is None:
            return
        if self._run.settings.accept_changes or not self._index.has_entries:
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

    def _entry(self, number: int) -> Entry:
        return read_entry(self._store.record(number))

    def _key(self, job: Job) -> Key:
        u = job.u if isinstance(job, SampleJob) else None
        return key_of(_kind(job), job.x, u, self._draws.get(job), job.cost)

    def _outgrows_budget(self) -> bool:
        """A run with samples fits its last steps to `maxfev`, so a longer one must do them anew."""
        last = self.contents.iterates.get(self._branch)
        return last is not None and last.maxfev < self._run.settings.maxfev

    def _take_over(self, contents: Contents) -> NormalForm | None:
        """Begin the file, or fit the run to it. Returns the shape that its first point fixes."""
        run, header, shape = self._run, contents.header, _shape(self._run)
        if header is None:
            seed = run.default_seed if run.settings.seed is None else run.settings.seed
            self.seed, self.workers = new_seed() if seed is None else seed, run.workers
            opening = {"format": FORMAT, "version": VERSION, "solver": run.solver}
            choices = {"seed": describe_seed(self.seed), "workers": run.workers}
            contents.inputs = self._fingerprint.following({})
            self._store.append([opening | shape | choices | {"inputs": contents.inputs}])
            return None
        if header["variables"] != shape["variables"]:
            raise self._other_shape("variables", header["variables"], shape["variables"])
        if header["objective"] != shape["objective"]:
            calls = (OBJECTIVES[each["objective"]] for each in (header, shape))
            raise self._other_shape("objective", *calls)
        if header["constraints"] != shape["constraints"]:
            raise self._other_shape("constraints", header["constraints"], shape["constraints"])
        self.seed, self.workers = resumed_seed(header["seed"], run.settings.seed), header["workers"]
        if (first := self._first) is None:
            return None
        try:
            form = NormalForm(run.constraints, self._blocks(first))
        except ValueError as error:
            raise self._other_shape("constraints", f"one where {error}", "these") from None
        old, new = (first.evaluation.ineq.size, first.evaluation.eq.size), (form.n_ineq, form.n_eq)
        if old != new:
            raise self._other_shape("numbers of inequalities and equalities", old, new)
        return form

    def _other_shape(self, what: str, old: object, new: object) -> ValueError:
        return ValueError(
            f"the journal {self._path} is of a problem of another shape. It differs in {what}: "
            f"{old} there, {new} here. Give journal another path."
        )

    def _blocks(self, entry: Entry) -> list[Array | None]:
        blocks = entry.reading.blocks[:]
        for i, constraint in enumerate(self._run.constraints):
            if constraint.matrix is not None:
                blocks[i] = constraint.matrix @ entry.evaluation.x
        return blocks

    def _take_fingerprints(self, jobs: Sequence[Job], rng: np.random.Generator | None) -> None:
        """Once for each draw, which may serve many points; and before a function can change it."""
        self._draws, known = {}, {}
        for job in jobs:
            if isinstance(job, SampleJob) and job.u is None:
                assert rng is not None
                if id(job.argument) not in known:
                    known[id(job.argument)] = fingerprint(job.argument, rng)
                self._draws[job] = known[id(job.argument)]

    def _use(self, job: Job, key: Key, place: tuple[int, int] | None) -> Reading | None:
        """The oldest unused answer to a job, or the one from this branch and place."""
        for number in self._index.candidates(key, place if job.cost else None):
            entry = self._entry(number)
            reading: Reading | None = entry.reading
            if isinstance(job, PointJob):
                reading = self._run.oracle.adapt(entry.reading, job.cutoffs)
            if reading is not None and entry_key(entry) == key:
                self._index.use(number)
                self.numbers[job] = number
                self._awaited = None if number == self._awaited else self._awaited
                return reading
        return None


def _shape(run: RunDescription) -> dict[str, Any]:
    return {
        "variables": run.size,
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
