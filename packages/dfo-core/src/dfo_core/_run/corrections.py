"""What a user of `AskTell` changes in a run's journal: points added, and values retracted."""

import math
from collections.abc import Sequence

import numpy as np

from dfo_core._evaluations.table import State, Table, key_of
from dfo_core._journal.journal import Journal
from dfo_core._journal.records import Contents
from dfo_core._journal.replay import Replay
from dfo_core._journal.rows import JournalRows
from dfo_core._numerics.arrays import Array
from dfo_core._problem.jobs import PointJob
from dfo_core._problem.oracle import Reading
from dfo_core._results.history import Evaluation
from dfo_core._run.driver import Run


def job_at(run: Run, x: Array) -> PointJob:
    """A job that no algorithm waits for, at any point."""
    linear = {i: one.matrix @ x for i, one in enumerate(run.constraints) if one.matrix is not None}
    return PointJob(x, {}, x, key_of(x), linear, None, 1)


def asked_point(rows: JournalRows, row: int) -> Array:
    return rows.asked.get(row, rows.table.points.take([row])[0])


def told_places(replay: Replay, contents: Contents, branch: int) -> dict[int, int]:
    """The place of each row in the history of a `branch`. Open trials keep theirs too."""
    rows = replay.rows
    history = rows.history(contents.void - {rows.numbers[row] for row in replay.reopened()})
    return {
        row: rank if rows.branches[row] < branch else rows.indices[row]
        for rank, row in enumerate(history)
    }


class Corrections:
    """All that the journal holds now. After a change the run must be replayed from it.

    `told` has the place in the history of each row that can be retracted.
    """

    def __init__(self, run: Run, journal: Journal) -> None:
        self._run, self._journal = run, journal
        contents, replay = journal.read_again(Table(run.space.x0.size))
        self.rows, self._places = replay.rows, told_places(replay, contents, journal.replay.branch)
        states = self.rows.table.states
        self.told = {row: place for row, place in self._places.items() if states[row] != State.VOID}

    def add(self, readings: Sequence[tuple[PointJob, Reading]], first_free: int) -> None:
        """Append rows after the open trials, which end before the place `first_free`."""
        run, rows, places = self._run, self.rows, self._places
        pending = [r for r in rows.added if rows.branches[r] == self._journal.replay.branch]
        due = max([first_free, *(1 + places[row] for row in places.keys() - {*pending})])
        first = max([due, *(1 + place for place in places.values())])
        if (room := run.settings.maxfev - first) < len(readings):
            raise ValueError(
                f"maxfev={run.settings.maxfev} leaves room for {max(room, 0)} more points beside "
                f"those told and asked for, and add was given {len(readings)}. Raise maxfev."
            )
        finished = [
            (job, reading, self._shown(job, reading), first + i)
            for i, (job, reading) in enumerate(readings)
        ]
        self._journal.write(finished, added=due)

    def retract(self, row: int) -> None:
        self._journal.retract([self.rows.numbers[row]], reopens=True)

    def _shown(self, job: PointJob, reading: Reading) -> Evaluation:
        """What a reading says. It raises if the run could not take it."""
        self._journal.check_shape(job, reading)
        if reading.failure is None or self._run.view.rows:
            return self._run.preview(job, reading, is_first=False)
        return Evaluation(job.x, math.nan, math.nan, np.empty(0), np.empty(0), reading.failure)
