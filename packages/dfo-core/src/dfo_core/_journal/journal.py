"""A run's journal: it reads what earlier runs finished, and records what this one does."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, TypeAlias

from dfo_core._checks.warn import warn_caller
from dfo_core._evaluations.table import Table
from dfo_core._journal.file import read_path
from dfo_core._journal.fingerprint import Fingerprint
from dfo_core._journal.header import RunDescription, check_header, check_lengths, header_record
from dfo_core._journal.randomness import new_seed, resumed_seed
from dfo_core._journal.records import (
    Contents,
    Entry,
    Iterate,
    entry_record,
    iterate_record,
    kind_of,
    read_entries,
)
from dfo_core._journal.replay import Replay
from dfo_core._journal.run_notes import Ending, Standing, run_record
from dfo_core._journal.scratch import ScratchStore
from dfo_core._journal.store import JournalStore
from dfo_core._numerics.arrays import Array
from dfo_core._problem.jobs import Job, PointJob
from dfo_core._problem.oracle import Reading
from dfo_core._problem.study_values import COUNT_OF
from dfo_core._results.history import Evaluation

# A job with its reading, what that shows, and its place in the history.
Finished: TypeAlias = tuple[Job, Reading, Evaluation, int]


class Journal:
    """Its `replay` has the file's rows in `table`. The run must use `seed` and `workers`.

    `path` may be a `ScratchStore`, and `name` is then empty. A run has `diverged` if it has left
    the path of the last one. What it adds then is a new branch.
    """

    contents: Contents
    replay: Replay
    _first_seed: Any

    def __init__(self, path: Any, run: RunDescription, table: Table) -> None:
        self._run, self._study = run, run.study
        self.name = "" if isinstance(path, ScratchStore) else str(read_path(path))
        self._store: JournalStore | ScratchStore = (
            JournalStore(read_path(path), run.workers) if self.name else path
        )
        restates = self._study is not None and not table.is_sampled
        self._fingerprint = Fingerprint(
            None if run.is_told else run.oracle, run.constraints, restates
        )
        try:
            self._load(table)
        except BaseException:
            self._store.close()
            raise
        self.findings = self.contents.findings | self._own_counts()
        self._until: int | None = None
        self._working_kinds: set[str] = set()
        self._attempt: tuple[Job | None, int] = (None, 0)
        self.diverged = self.has_written = self._has_begun = False

    @property
    def is_replaying(self) -> bool:
        """Whether an earlier run has gone on from here, or may have by the rules of format 1."""
        is_ahead = self.contents.inputs is None or self.replay.has_later
        return self.replay.is_behind or (is_ahead and not self.has_written)

    def read_again(self, table: Table) -> tuple[Contents, Replay]:
        """All the records, this run's included, as the next run would find them."""
        store, contents = self._store, Contents()
        records = ((number, store.record(number)) for number in range(store.count))
        entries = read_entries(records, store.lines, contents)
        return contents, Replay(self.name, self._run, table, contents, entries, store.record)

    def go_on(self, spent: int, table: Table) -> None:
        """Give up the replay after `spent` evaluations, and begin a branch in an empty `table`.

        The rows are read anew, so that the run is the same as one that resumes that branch.
        """
        if not (self.replay.added or self._has_other_goals()):
            self._warn(spent, "It goes on from all")
        self.contents, self.replay = self.read_again(table)
        self.replay.branch_off()
        self.seed, self.diverged = resumed_seed(self._first_seed, self._run.settings.seed), True

    def note_divergence(self, spent: int) -> None:
        """Begin a new branch if the run needs something new, or ends, before the last entry."""
        if self.replay.is_behind:
            is_expected = spent and self._outgrows_budget()
            self.replay.branch_off()
            self.diverged = True
            if not is_expected:
                self._warn(spent, "It reuses those that match of")

    def begin_work(self, jobs: Sequence[Job], places: dict[Job, int], spent: int) -> None:
        """Prepare the file for jobs that are about to be paid for, of a batch with these places."""
        if self._run.workers > 1:
            self._until = max((place for job, place in places.items() if job.cost), default=None)
        if any(job not in self.replay.replaced for job in jobs):
            self.note_divergence(spent)
        self.check_room()
        self._begin()

    def check_room(self) -> None:
        """Raise `OSError` if a further evaluation could not be kept in this journal."""
        self._store.check_room()

    def write(self, finished: Sequence[Finished], repeat: bool = False, added: int = 0) -> None:
        """Append jobs: all of them or none. `repeat` and `added` are as in `Entry`."""
        job, count = finished[-1][0], self._store.count
        if self._attempt[0] is job and self._attempt[1] < count:
            return  # Ctrl-C came just after it was written
        self._attempt = job, count
        entries = {
            one[0]: replace(self._entry(*one), repeat=repeat, added=added) for one in finished
        }
        # What a function changes by itself shows once it has run, which a first job may not need.
        kinds = {entry.kind for entry in entries.values() if entry.has_worked}
        is_new = not (self.has_written and kinds <= self._working_kinds)
        records = self._changed_inputs(includes_files=True) if is_new else []
        findings = dict(self.findings)
        if findings != self.contents.findings:
            records.append({"kind": "findings", "findings": findings})
        self.replay.numbers.update({job: count + len(records) + i for i, job in enumerate(entries)})
        self._store.append([*records, *map(entry_record, entries.values())])
        self._working_kinds |= kinds
        self.contents.findings, self.has_written = findings, True

    def note(self, standing: Standing, iterate: Iterate | None = None) -> None:
        """Append the run's standing or `Ending` if it is news, after what a sampled run returns."""
        contents, record, is_end = self.contents, standing.record(), isinstance(standing, Ending)
        branch = self.replay.branch
        records = [] if iterate is None else [iterate_record(replace(iterate, branch=branch))]
        is_known = is_end and (contents.run, contents.result) == (self._goals(), record)
        if is_known and not self._has_begun:
            return
        self._begin()
        if is_end:
            records.append({"kind": "result", "result": record})
        elif record != (contents.standing or Standing().record()):
            records.append({"kind": "standing", "standing": record})
            contents.standing = record
        if records:
            self._store.append(records)

    def note_trials(self, batch: int, trials: dict[int, Array], plate: int) -> None:
        """Append the points that are handed out, by place, to stay open after a restart."""
        known = self.contents.trials.setdefault((self.replay.branch, batch), {})
        if new := {place: x for place, x in trials.items() if place not in known}:
            record = {"kind": "trials", "branch": self.replay.branch, "batch": batch}
            record |= {"places": [*new], "x": [x.tolist() for x in new.values()]}
            self._store.append([record | ({"plate": plate} if plate else {})])
            known |= new
            self.contents.plate = self.contents.plate or plate

    def retract(self, numbers: list[int], **marks: bool) -> None:
        """Void these records, so that no later run replays them."""
        if numbers:
            self._store.append([{"kind": "retraction", "records": numbers, **marks}])
            self._attempt = None, 0

    def restore(self, numbers: list[int]) -> list[int]:
        """Write retracted records again, since the run goes on with them. Returns their numbers."""
        count = self._store.count
        if numbers:
            self._store.append([self._store.record(number) for number in numbers])
        return list(range(count, self._store.count))

    def check_shape(self, job: Job, reading: Reading) -> None:
        """How many values a function gives is known only once it has been called."""
        if isinstance(job, PointJob):
            check_lengths(self.name, self.replay.rows.first, reading)

    def finish(self) -> None:
        """Leave the journal whole, even if it was replaced after the last record."""
        if self.has_written and (records := self._changed_inputs(includes_files=False)):
            self._store.append(records)
        self._store.secure()

    def close(self) -> None:
        self._store.close()

    def _own_counts(self) -> dict[str, str]:
        """How many constraints each of a study's limits has made in the journal's rows."""
        return {k: v for k, v in self.replay.rows.counts.items() if k.startswith(COUNT_OF)}

    def _load(self, table: Table) -> None:
        store, run = self._store, self._run
        self.contents = contents = Contents()
        records = store.read()
        list(read_entries(islice(records, 1), store.lines, contents))
        self._take_over(contents)
        entries = read_entries(records, store.lines, contents, first=1)
        self.replay = Replay(self.name, run, table, contents, entries, store.record)
        self._check_inputs(contents)
        # Format 1 keeps all of its failures.
        if not run.is_told and contents.inputs is not None:
            self.retract(self.replay.drop_doubtful())

    def _take_over(self, contents: Contents) -> None:
        """Begin the file, or fit the run to its header."""
        run, header = self._run, contents.header
        if header is None:
            seed = run.default_seed if run.settings.seed is None else run.settings.seed
            self.seed, contents.inputs = (
                new_seed() if seed is None else seed,
                self._fingerprint.following({}),
            )
            header = header_record(run, self.seed) | {"inputs": contents.inputs}
            self._store.append([header])
        else:
            check_header(self.name, header, run)
            self.seed = resumed_seed(header["seed"], run.settings.seed)
        self._first_seed, self.workers = header["seed"], header["workers"]

    def _entry(self, job: Job, reading: Reading, shown: Evaluation, index: int) -> Entry:
        replay, rows, old = self.replay, self.replay.rows, self.replay.replaced.get(job)
        place = (replay.branch, index) if old is None else rows.place(rows.row_of(old) or 0)
        entry = Entry(kind_of(job), shown, reading, *place, job.cost, replay.draws.get(job))
        entry.replaces = old
        if shown.failure is not None and job.cost and old is None:
            entry.until = self._until
        if isinstance(job, PointJob):
            entry.is_withheld = not math.isnan(shown.fun) and job.is_barred(shown.ineq)
            entry.asked = job.asked
        return entry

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

    def _warn(self, spent: int, sequel: str) -> None:
        """Say that the run diverges, unless a value that has changed is the reason."""
        if self.replay.has_retried or self.contents.is_corrected:
            return
        best = ", and the result is no worse than the journal's best" * (self._run.objective != "u")
        warn_caller(
            f"this run diverges from the journal {self.name} after {spent} evaluations. Its "
            "options or x0 differ, or the versions of the libraries or the BLAS. "
            f"{sequel} its evaluations{best}."
        )

    def _has_other_goals(self) -> bool:
        """Whether a bound, a limit or a study has changed since the last run, or `maxfev` grown."""
        old, new = self.contents.run or {}, self._goals()
        is_other = any(
            old.get(key, new[key]) != new[key] for key in ("lower", "upper", "constraints")
        )
        is_longer = old.get("maxfev", math.inf) < self._run.settings.maxfev
        return is_other or is_longer or self._study not in (None, self.contents.study)

    def _outgrows_budget(self) -> bool:
        """A run with samples fits its last steps to `maxfev`, so a longer one must do them anew."""
        last = self.contents.iterates.get(self.replay.branch)
        return last is not None and last.maxfev < self._run.settings.maxfev

    def _goals(self) -> dict[str, Any]:
        return run_record(
            self._run.solver, self._run.region, self._run.constraints, self._run.settings
        )

    def _check_inputs(self, contents: Contents) -> None:
        """Compare the functions with the journal's fingerprint, which format 1 lacks."""
        if contents.inputs is None:
            return
        if self._run.settings.accept_changes or not (self.replay.has_unused or self.replay.added):
            if self._fingerprint.differs_from(contents.inputs):
                contents.findings = {}
                self._store.append([{"kind": "findings", "findings": {}}])
        else:
            self._fingerprint.check(contents.inputs, self.name)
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
