"""A run's journal: it answers the jobs that earlier runs finished, and records the others."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dfo_core._checks.warn import warn_caller
from dfo_core._journal.file import JournalFile, read_path
from dfo_core._journal.lines import FORMAT, VERSION
from dfo_core._journal.randomness import describe_seed, fingerprint, new_seed, resumed_seed
from dfo_core._journal.records import (
    OBJECTIVES,
    Contents,
    Entry,
    Iterate,
    entry_record,
    iterate_record,
    load,
)
from dfo_core._numerics.arrays import Array
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.jobs import DerivativeJob, Job, PointJob, SampleJob
from dfo_core._problem.normal_form import NormalForm
from dfo_core._problem.oracle import Oracle, Reading
from dfo_core._results.history import Evaluation


@dataclass(frozen=True)
class RunDescription:
    """What a journal's header is made from, or held against. `objective` is a key of `OBJECTIVES`.

    `seed` is the user's, and `default_seed` stands in for it in a new journal.
    """

    solver: str
    size: int
    objective: str
    constraints: Sequence[Constraint]
    oracle: Oracle
    seed: int | np.random.Generator | None
    default_seed: int | None
    workers: int
    maxfev: int


class Journal:
    """Answers jobs from the file, and appends new ones. The run must use `seed` and `workers`.

    Entries are found by what was asked, not by their place, so any run can reuse them. A run has
    `diverged` if it needs something new, or ends, without having used the last entry. What it adds
    then is a new branch.
    """

    def __init__(self, path: Any, run: RunDescription) -> None:
        self._run, self._path = run, read_path(path)
        self._file = JournalFile(self._path)
        try:
            self.contents = contents = load(self._file.file, self._file.lines)
            self._first = contents.first_working()
            self._form = self._take_over(contents)
        except BaseException:
            self._file.close()
            raise
        self._unused: dict[Hashable, list[Entry]] = {}
        for entry in reversed(contents.entries):
            key = _key(entry.kind, entry.evaluation.x, entry.evaluation.u, entry.draw, entry.cost)
            self._unused.setdefault(key, []).append(entry)
        self._awaited = contents.entries[-1] if contents.entries else None
        self._branch = 0 if self._awaited is None else self._awaited.branch
        self._draws: dict[Job, str] = {}
        self._attempt: tuple[Job | None, int] = (None, 0)
        self.diverged = self.has_written = False

    def recall(self, places: dict[Job, int], rng: np.random.Generator | None) -> dict[Job, Reading]:
        """The readings that the journal has for a batch, given with its places in the history."""
        self._take_fingerprints(list(places), rng)
        keys, found = {}, {}
        for job in places:
            u = job.u if isinstance(job, SampleJob) else None
            keys[job] = _key(_kind(job), job.x, u, self._draws.get(job), job.cost)
        # A batch can ask the same thing twice, and each answer belongs in the place that it had.
        for job, place in places.items():
            if (reading := self._use(job, keys[job], (self._branch, place))) is not None:
                found[job] = reading
        for job in places:
            if job not in found and (reading := self._use(job, keys[job], None)) is not None:
                found[job] = reading
        return found

    def note_divergence(self, spent: int) -> None:
        """Call it when the run needs something new, and when it ends."""
        if self._awaited is None:
            return
        self._awaited, self.diverged, is_expected = None, True, spent and self._outgrows_budget()
        self._branch = 1 + max(entry.branch for entry in self.contents.entries)
        if is_expected:
            return
        best = ", and the result is no worse than the journal's best"
        warn_caller(
            f"this run diverges from the journal {self._path} after "
            f"{spent} evaluations. Its options or x0 differ, or the "
            "versions of the libraries or the BLAS. Evaluations that match are still reused"
            f"{'' if self._run.objective == 'u' else best}."
        )

    def write(self, finished: Sequence[tuple[Job, Reading, Evaluation, int]]) -> None:
        """Append jobs, each with its reading, what that shows, and its place in the history."""
        job, size = finished[-1][0], self._file.lines.size
        if self._attempt[0] is job and self._attempt[1] < size:
            return  # Ctrl-C came just after it was written
        self._attempt = job, size
        entries = [
            Entry(
                _kind(job), evaluation, reading, self._branch, index, job.cost, self._draws.get(job)
            )
            for job, reading, evaluation, index in finished
        ]
        self._file.append([entry_record(entry) for entry in entries])
        self.has_written = True

    def write_iterate(self, iterate: Iterate) -> None:
        self._file.append([iterate_record(replace(iterate, branch=self._branch))])

    def check_shape(self, job: Job, reading: Reading) -> None:
        """How many values a function gives is known only once it has been called."""
        if self._first is None or not isinstance(job, PointJob) or math.isnan(reading.objective):
            return
        old, new = (_lengths(each) for each in (self._first.reading, reading))
        if old != new:
            raise self._other_shape(
                "the numbers of values of its constraints and Outputs", old, new
            )

    def unused(self) -> list[Entry]:
        return [entry for entries in self._unused.values() for entry in entries]

    def violation(self, entry: Entry) -> float:
        """Of a point, under this run's limits; infinite beyond one that must be kept."""
        assert self._form is not None
        form = self._form
        c = form.values(self._blocks(entry), complete=False)
        is_barred = (c > 0) & form.keep_feasible & ~form.linear
        return math.inf if is_barred.any() else form.violation(c)

    def close(self) -> None:
        self._file.close()

    def _outgrows_budget(self) -> bool:
        """A run with samples fits its last steps to `maxfev`, so a longer one must do them anew."""
        last = self.contents.iterates.get(self._branch)
        return last is not None and last.maxfev < self._run.maxfev

    def _take_over(self, contents: Contents) -> NormalForm | None:
        """Begin the file, or fit the run to it. Returns the shape that its first point fixes."""
        run, header, shape = self._run, contents.header, _shape(self._run)
        if header is None:
            seed = run.default_seed if run.seed is None else run.seed
            self.seed, self.workers = new_seed() if seed is None else seed, run.workers
            opening = {"format": FORMAT, "version": VERSION, "solver": run.solver}
            choices = {"seed": describe_seed(self.seed), "workers": run.workers}
            self._file.append([opening | shape | choices])
            return None
        if header["variables"] != shape["variables"]:
            raise self._other_shape("variables", header["variables"], shape["variables"])
        if header["objective"] != shape["objective"]:
            calls = (OBJECTIVES[each["objective"]] for each in (header, shape))
            raise self._other_shape("objective", *calls)
        if header["constraints"] != shape["constraints"]:
            raise self._other_shape("constraints", header["constraints"], shape["constraints"])
        self.seed, self.workers = resumed_seed(header["seed"], run.seed), header["workers"]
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

    def _use(self, job: Job, key: Hashable, place: tuple[int, int] | None) -> Reading | None:
        """The oldest unused answer to a job, or the one from this branch and place."""
        entries = self._unused.get(key, [])
        for i in reversed(range(len(entries))):
            entry = entries[i]
            if place is not None and job.cost and place != (entry.branch, entry.index):
                continue
            reading: Reading | None = replace(entry.reading)
            if isinstance(job, PointJob):
                reading = self._run.oracle.adapt(entry.reading, job.cutoffs)
            if reading is not None:
                del entries[i]
                self._awaited = None if entry is self._awaited else self._awaited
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


def _key(kind: str, x: Array, u: Array | None, draw: str | None, cost: int) -> Hashable:
    return kind, x.tobytes(), draw if u is None else u.tobytes(), cost
