"""Enters a journal's evaluations into a table, as today's goals read them."""

import math
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dfo_core._evaluations.table import Origin, Row, State, Table
from dfo_core._journal.records import Contents, Entry
from dfo_core._numerics.arrays import Array
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.description import Description, read_description
from dfo_core._problem.normal_form import NormalForm, plain_form
from dfo_core._problem.oracle import Reading
from dfo_core._problem.study_values import Counts, restated
from dfo_core._results.history import Evaluation


class JournalRows:
    """For each row, its record's place among the `numbers`, its `branches` and its `indices`.

    The values of linear `constraints` are computed anew, and so are the objective and constraints
    of a `study` that has changed. Without `constraints`, a row has the limits of the run that
    wrote it. The `first` reading that worked fixes the `form`. `asked` and `added` have, by row,
    those fields of the entries that have them. `counts` are those of the study's limits.
    """

    def __init__(
        self,
        table: Table,
        contents: Contents,
        constraints: Sequence[Constraint] | None,
        study: dict[str, Any] | None,
    ) -> None:
        self.table, self._contents, self._constraints = table, contents, constraints
        self._study, self._description = study, study and read_description(study)
        self.numbers, self.branches, self.indices = array("q"), array("q"), array("q")
        self.form: NormalForm | None = None
        self.first: Reading | None = None
        self.asked: dict[int, Array] = {}
        self.added: dict[int, int] = {}
        self.counts: Counts = {}
        self._writers: dict[int, Description] = {}

    def add(self, number: int, entry: Entry) -> Reading:
        shown, reading, form = entry.evaluation, self.reading(number, entry), self.form
        if (reading.failure is None) != (shown.failure is None):  # A formula has changed.
            maxcv, nothing = 0.0 if reading.failure is None else math.nan, np.empty(0)
            shown = Evaluation(shown.x, reading.objective, maxcv, nothing, nothing, reading.failure)
            entry = replace(entry, evaluation=shown)
        blocks, is_point = self._blocks(entry, reading), entry.kind == "point"
        if form is None and is_point and entry.has_worked:
            sizes = [0 if block is None else block.size for block in blocks]
            form = (
                plain_form(*sizes)
                if self._constraints is None
                else NormalForm(self._constraints, sizes)
            )
            self.form, self.first = form, reading
            self.table.lay_out(form)
            self.table.objective_count = reading.objective_count
        values = np.empty(0) if form is None else form.padded(blocks)
        if form is not None and self._constraints is None:  # A scenario's own inequalities follow.
            values = np.append(values, shown.ineq[form.n_ineq :])
        elif form is not None and shown.u is not None:
            values = np.concatenate([values, *(b for b in reading.blocks[1:] if b is not None)])
        fun, is_read = reading.objective if is_point else shown.fun, not math.isnan(shown.maxcv)
        row = Row(shown.x, fun, values, shown.failure, entry.cost, is_read, shown.u)
        row.blocks, row.pieces = blocks if form is None else (), reading.pieces
        row.objectives = reading.objectives
        if entry.repeat or entry.kind == "derivatives":
            self.table.states[self.table.add(row, Origin.JOURNAL)] = State.VOID
        else:
            self.table.add(row, Origin.JOURNAL)
        if entry.asked is not None:
            self.asked[len(self.numbers)] = entry.asked
        if entry.added:
            self.added[len(self.numbers)] = entry.added
        self.numbers.append(number)
        self.branches.append(entry.branch)
        self.indices.append(entry.index or 0)
        return reading

    def reading(self, number: int, entry: Entry) -> Reading:
        """What the entry's job would give today."""
        study, studies = self._description, self._contents.studies
        at, writer = next((one for one in reversed(studies) if one[0] < number), (0, None))
        if not (study and entry.reading.named and writer):
            return entry.reading
        # A record lacks what is computed from the values: pieces, tolerances and their counts.
        if writer == self._study and self._is_plain:
            return entry.reading
        if at not in self._writers:
            self._writers[at] = read_description(writer)
        self.counts |= self._contents.findings | self.counts
        x, given = entry.evaluation.x, len(self._constraints or ())
        if x.size != len(study.variables):  # The last variables came as `args`.
            x = np.append(x, np.full(max(len(study.variables) - x.size, 0), np.nan))
            if any(one.name in study.needed for one in study.variables[entry.evaluation.x.size :]):
                return entry.reading
        return restated(study, entry.reading, x, self._writers[at], given, self.counts)

    @cached_property
    def _is_plain(self) -> bool:
        study = self._description
        return not study or not (
            study.formulas or any(one.is_list or one.tolerance for one in study.outputs)
        )

    def history(self, void: Iterable[int], branch: float = math.inf) -> "array[int]":
        """The rows with a cost before a `branch`, in the order of the runs that made them."""
        is_kept = (np.array(self.table.costs[: len(self.numbers)]) > 0) & (
            np.array(self.branches) < branch
        )
        is_kept[self.void(void)] = False
        order = np.lexsort((self.indices, self.branches))
        return array("q", order[is_kept[order]].astype(np.int64).tobytes())

    def before(self, branch: int) -> Iterator[int]:
        return (row for row, own in enumerate(self.branches) if own < branch)

    def place(self, row: int) -> tuple[int, int]:
        return self.branches[row], self.indices[row]

    def row_of(self, number: int) -> int | None:
        row = bisect_left(self.numbers, number)
        return row if row < len(self.numbers) and self.numbers[row] == number else None

    def void(self, numbers: Iterable[int]) -> list[int]:
        """Mark the rows of these records as void, and return them."""
        rows = [row for row in map(self.row_of, numbers) if row is not None]
        for row in rows:
            self.table.states[row] = State.VOID
        return rows

    def _blocks(self, entry: Entry, reading: Reading) -> list[Array | None]:
        shown = entry.evaluation
        if self._constraints is None:
            return [shown.ineq[: self.form and self.form.n_ineq], shown.eq]
        # Constraints that stood for a failure are in the reading, but were not taken for values.
        c = np.append(shown.ineq, shown.eq) if shown.failure is not None else np.empty(0)
        is_void = c.size and np.isnan(c).all()
        blocks = reading.blocks[:] if entry.kind == "point" and not is_void else []
        for i, constraint in enumerate(self._constraints[: len(blocks)]):
            if constraint.matrix is not None:
                blocks[i] = constraint.matrix @ shown.x
        return blocks
