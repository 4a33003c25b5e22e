"""The goals, by which the rows of the table are feasible or not, and one is the best."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dfo_core._engine.feasibility import default_tolerances, excess, rank
from dfo_core._evaluations.table import State, Table, column
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.normal_form import NormalForm
from dfo_core._problem.variables import Region

# So many rows are judged together, which bounds the memory.
_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class Goals:
    """The limits in `form`, the `region` of the variables, and the tolerances, in the user's units.

    A constraint has its entry of `own_tolerances`, or else the common `tolerance`. They are
    `is_settled` once the user has given them, or the run has measured the constraints' sizes.
    """

    form: NormalForm
    region: Region | None = None
    tolerance: float = 1e-6
    is_settled: bool = False
    own_tolerances: Array | None = None
    stated: Array | None = None
    """The tolerances that a study has given to single limits, which nothing changes; or NaN."""

    @cached_property
    def tolerances(self) -> Array:
        tolerances = np.full(self.form.n_ineq + self.form.n_eq, self.tolerance)
        if self.own_tolerances is not None:
            tolerances[:] = self.own_tolerances
        if self.stated is not None:
            tolerances = np.where(np.isnan(self.stated), tolerances, self.stated)
        return tolerances

    def with_stated(self, given: Array | None) -> "Goals":
        """Take tolerances for `Outputs.ineq` and `Outputs.eq`, the last of their kinds."""
        form = self.form
        if given is None or given.size != sum(form.sizes[-2:]):
            return self
        stated, (ineq, eq) = np.full(form.n_ineq + form.n_eq, np.nan), form.sizes[-2:]
        stated[form.n_ineq - ineq : form.n_ineq], stated[stated.size - eq :] = np.split(
            given, [ineq]
        )
        return replace(self, stated=stated)

    @cached_property
    def weights(self) -> Array | None:
        """The factors that make `tolerance` each constraint's own, unless all are 1."""
        is_plain = (self.tolerances == self.tolerance).all()
        return None if is_plain else self.tolerance / self.tolerances

    def settled(self, tolerances: Array) -> "Goals":
        return replace(self, own_tolerances=tolerances, is_settled=True)

    def widened(self, width: int) -> "Goals":
        """The goals for rows with further values: a scenario's `Outputs.ineq`."""
        if (form := self.form.widened(width)) is self.form:
            return self
        places = [self.form.n_ineq] * (width - self.form.width)
        tolerances = np.insert(self.tolerances, places, self.tolerance)
        return replace(self, form=form, own_tolerances=tolerances)

    def violations(self, outputs: Array) -> Array:
        """The largest weighted violation in each row of `Table.outputs`."""
        c = self.form.rows(outputs[:, 1:])
        return self.form.violations(c if self.weights is None else c * self.weights)

    def rank(self, outputs: Array) -> tuple[float, float]:
        """A key that orders `Table.outputs_at`: feasible first, then lowest."""
        return rank(float(outputs[0]), float(self.violations(outputs[None])[0]), self.tolerance)

    def excesses(self, table: Table, rows: Sequence[int], of_guides: bool = False) -> Array:
        """Zero for a feasible row, its violation for another, and infinity if it is no answer.

        With `of_guides`, guides and the repeats of a test for an outage count by their values.
        """
        outputs, form = table.outputs(rows), self.form
        states = column(table.states, np.uint8, rows)
        is_answer = states == State.WORKED
        if of_guides:
            is_answer |= (states == State.GUIDE) | (states == State.VOID)
        is_answer &= ~np.isnan(outputs[:, 0])
        if form.keep_feasible.any():
            # A linear constraint can be kept only to its rounding.
            c = form.amounts(form.rows(outputs[:, 1:])) - self.tolerances * form.linear
            is_answer &= ~(c[:, form.keep_feasible] > 0).any(axis=1)
        if self.region is not None:
            is_answer &= self.region.contains(table.points.take(rows))
        return np.where(is_answer, excess(self.violations(outputs), self.tolerance), math.inf)

    def feasible(self, table: Table, rows: Sequence[int]) -> Mask:
        return np.asarray(self.excesses(table, rows, of_guides=True) == 0)

    def best(self, table: Table, rows: Sequence[int], best: int | None = None) -> int | None:
        """The first of the best among `rows` and the `best` so far; `None` if none has worked."""
        for start in range(0, len(rows), _AT_ONCE):
            part = [*([] if best is None else [best]), *rows[start : start + _AT_ONCE]]
            excesses, outputs = self.excesses(table, part), table.outputs(part)
            first = int(np.lexsort((self.violations(outputs), outputs[:, 0], excesses))[0])
            best = part[first] if excesses[first] < math.inf else None
        return best


class BestRow:
    """Follows the best of a growing list of rows. While the goals stand, each is looked at once."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._best: int | None = None
        self._goals: Goals | None = None
        self._cautious: Goals | None = None
        self._largest: Array | float = 0.0
        self._judged = self._measured = 0

    def find(self, goals: Goals, rows: Sequence[int]) -> int | None:
        is_spoilt = self._best is not None and self._table.states[self._best] != State.WORKED
        if goals is not self._goals or is_spoilt:
            self._goals, self._best, self._judged = goals, None, 0
        self._best, self._judged = (
            goals.best(self._table, rows[self._judged :], self._best),
            len(rows),
        )
        return self._best

    def cautious(self, goals: Goals, rows: Sequence[int]) -> Goals:
        """Goals that are not settled, with each constraint's largest value taken for its size.

        A run may end before it has measured the sizes, and a tiny constraint must hold then too.
        """
        if goals.is_settled or not goals.tolerances.size:
            return goals
        if len(rows) > self._measured:
            new = rows[self._measured :] if self._measured else [*self._table.reused, *rows]
            c = goals.form.rows(self._table.outputs(new)[:, 1:])
            self._largest = np.fmax(self._largest, np.fmax.reduce(np.abs(c), axis=0, initial=0.0))
            # Powers of two change seldom, and each change has all rows judged anew.
            sizes = np.ldexp(1.0, np.frexp(self._largest)[1])
            tolerances, self._measured = default_tolerances(goals.tolerance, sizes), len(rows)
            if (tolerances != (self._cautious or goals).tolerances).any():
                self._cautious = replace(goals, own_tolerances=tolerances)
        return self._cautious or goals


def best_of(table: Table, goals: Goals, rows: Sequence[int]) -> int | None:
    """The best row, for a run that has not measured the constraints' sizes yet."""
    return BestRow(table).cautious(goals, rows).best(table, rows)
