"""Reads a journal without running anything: its table, as the goals of its last run see it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from dfo_core._evaluations.goals import BestRow, Goals
from dfo_core._evaluations.table import State, Table
from dfo_core._journal.file import read_path
from dfo_core._journal.lines import FORMAT, HEAD_BYTES, Lines
from dfo_core._journal.records import Contents, read_entries
from dfo_core._journal.rows import JournalRows
from dfo_core._journal.run_notes import Standing, read_constraints, read_region, read_standing
from dfo_core._problem.normal_form import plain_form
from dfo_core._problem.outputs import Cell
from dfo_core._problem.study_values import Counts
from dfo_core._results.history import History


@dataclass(frozen=True, eq=False)
class Recorded:
    """What a journal holds. `rows` are the evaluations in the order of the runs that made them.

    `named` has a study's outputs by the number of the row. `standing` is the last run's `Ending`,
    or else what it last noted.
    """

    table: Table
    goals: Goals
    rows: Sequence[int]
    named: dict[int, tuple[Cell, ...]]
    contents: Contents
    standing: Standing
    counts: Counts

    @property
    def history(self) -> History:
        return History(self.table, self.goals, self.rows)


def is_journal(path: Path) -> bool:
    """Whether it is a file that begins as a journal does, in any encoding."""
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        return f'"{FORMAT}"'.encode() in file.read(HEAD_BYTES).replace(b"\0", b"")


def read_journal(path: str | os.PathLike[str]) -> History:
    """The evaluations in a journal, in the order of the run that made them.

    It may be called while that run goes on. Where a run has diverged from the journal, its new
    evaluations follow the earlier ones. All are shown under the limits of the last run.

    Raises
    ------
    ValueError
        If the file is damaged, has a newer format, or is no journal.
    """
    return read_recorded(path).history


def read_recorded(path: str | os.PathLike[str]) -> Recorded:
    found, last = read_path(path), None
    # The last run's goals come late in the file. If they are not the first's, it is read again.
    while True:
        rows, named, contents, used = _read(found, last)
        if rows is None or used == (last := _what_is_read_by(contents)):
            break
    try:
        return _judged(rows, named, contents)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"the journal {found} has no valid record of its run ({error!r})"
        ) from None


def _what_is_read_by(contents: Contents) -> tuple[Any, Any]:
    return contents.run and contents.run.get("constraints"), contents.study


def _read(
    path: Path, goals: tuple[Any, Any] | None
) -> tuple[JournalRows | None, dict[int, tuple[Cell, ...]], Contents, tuple[Any, Any] | None]:
    contents, lines, rows, named = Contents(), Lines(str(path)), None, {}
    with FileIO(path) as file:
        for number, entry in read_entries(lines.read(file), lines, contents):
            if rows is None:
                goals = goals or _what_is_read_by(contents)
                rows = _new_rows(contents, *goals)
            if values := rows.add(number, entry).named:
                named[rows.table.count - 1] = values
            if entry.is_withheld:
                rows.table.states[-1] = State.WITHHELD
    return rows, named, contents, goals


def _new_rows(contents: Contents, constraints: Any, study: Any) -> JournalRows:
    header = contents.header or {"variables": 0, "objective": "x"}
    table = Table(header["variables"], header["objective"] != "x")
    if constraints is None or table.is_sampled:
        return JournalRows(table, contents, None, None)
    return JournalRows(table, contents, read_constraints(constraints, header["variables"]), study)


def _judged(
    found: JournalRows | None, named: dict[int, tuple[Cell, ...]], contents: Contents
) -> Recorded:
    rows, run = found or _new_rows(contents, None, None), contents.run or contents.study or {}
    table, paid = rows.table, rows.history(contents.void)
    region = read_region(run) if contents.run else None
    tolerance, is_given = run.get("feasibility_tol", Goals.tolerance), "feasibility_tol" in run
    goals = Goals(rows.form or plain_form(0, 0), region, tolerance, is_given)
    if rows.first is not None:
        goals = goals.with_stated(rows.first.tolerances)
    standing = read_standing(contents.result or contents.standing or {})
    if len(standing.tolerances) == goals.tolerances.size:
        goals = goals.settled(np.array(standing.tolerances))
    goals = BestRow(table).cautious(goals, range(table.count))
    return Recorded(table, goals, paid, named, contents, standing, rows.counts)
