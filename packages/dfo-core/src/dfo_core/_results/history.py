"""The record of a run's evaluations."""

import math
import operator
import os
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from dfo_core._evaluations.goals import Goals
from dfo_core._evaluations.table import Row, Table, column
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.normal_form import NormalForm
from dfo_core._results.csv_file import write_csv
from dfo_core._results.pickled_history import from_state, to_state


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One entry of a `History`. A value that was not obtained is NaN.

    Attributes
    ----------
    x
        The point.
    fun
        The objective. NaN also where a violated constraint kept it from being called.
        In the history of a front it is an array of the objectives.
    maxcv
        The largest violation among the constraints that were evaluated.
    ineq
        The inequalities in the form `<= 0`, in the order given: for each constraint its finite
        upper limits (`value - upper`), then its lower ones (`lower - value`); `Outputs` last.
    eq
        The equalities in the form `== 0`, in the same order.
    failure
        Why the point failed, or `None`.
    u
        The objective's second argument, for a solver of `fun(x, u)`; otherwise `None`.
    reused
        Whether it comes from `reuse`, and so cost this run nothing.
    """

    __module__ = "dfo_core"
    x: Array
    fun: float
    maxcv: float
    ineq: Array
    eq: Array
    failure: str | None
    u: Array | None = None
    reused: bool = False


def evaluation_of(row: Row, form: NormalForm, reused: bool = False) -> Evaluation:
    c, split = form.rows(row.values[None])[0], form.n_ineq
    maxcv, failure = form.violation(c) if row.is_read else math.nan, row.failure
    failure = None if failure is None else str(failure)
    return Evaluation(row.x, row.objective, maxcv, c[:split], c[split:], failure, row.u, reused)


class History(Sequence[Evaluation]):
    """Every evaluation of a run, in order. Solvers make it; read it from `Result.history`.

    `history[i]` is one `Evaluation`. The properties give a field of all of them, as a new array
    with one row per evaluation.
    """

    __module__ = "dfo_core"

    def __init__(self, table: Table, goals: Goals, rows: Sequence[int]) -> None:
        """A view of the reused rows and then of `rows`. Both may grow meanwhile."""
        self._table, self._goals = table, goals.widened(table.width - 1)
        self._numbers, self._reused = rows, len(table.reused)
        self._length = self._reused + len(rows)

    def __getstate__(self) -> dict[str, Any]:
        """Plain data, so that a pickle names no private class."""
        return to_state(self._table, self._goals, self._rows, self._reused)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._table, self._goals = from_state(state)
        self._length, self._reused = self._table.count, len(self._table.reused)
        self._numbers = range(self._reused, self._length)

    def __len__(self) -> int:
        return self._length

    @overload
    def __getitem__(self, index: int) -> Evaluation: ...
    @overload
    def __getitem__(self, index: slice) -> list[Evaluation]: ...
    def __getitem__(self, index: int | slice) -> Evaluation | list[Evaluation]:
        if isinstance(index, slice):
            return [self[i] for i in range(self._length)[index]]
        place = range(self._length)[operator.index(index)] - self._reused
        row = self._numbers[place] if place >= 0 else self._table.reused[place + self._reused]
        entry = evaluation_of(self._table.row(row), self._goals.form, place < 0)
        if self._table.objective_count > 1:
            return replace(entry, fun=self._table.objectives_of([row])[0])
        return entry

    def __repr__(self) -> str:
        return f"History({self._length} evaluations, {self.failed.sum()} failed)"

    @property
    def x(self) -> Array:
        """The points. Storage is compact; this array takes 8 bytes an entry."""
        return self._table.points.take(self._rows)

    @property
    def u(self) -> Array | None:
        """The objective's second arguments, as in `Evaluation`."""
        return self._table.second_arguments(self._rows) if self._table.arguments else None

    @property
    def fun(self) -> Array:
        """The objective values. Several objectives have a column each."""
        values = self._table.objectives_of(self._rows)
        return values if values.shape[1] > 1 else values[:, 0].copy()

    @property
    def maxcv(self) -> Array:
        """The largest constraint violations."""
        is_read = column(self._table.is_read, bool, self._rows)
        return np.where(is_read, self._goals.form.violations(self._constraints()), np.nan)

    @property
    def ineq(self) -> Array:
        """The inequalities, as in `Evaluation`."""
        return self._constraints()[:, : self._goals.form.n_ineq].copy()

    @property
    def eq(self) -> Array:
        """The equalities, as in `Evaluation`."""
        return self._constraints()[:, self._goals.form.n_ineq :].copy()

    @property
    def failed(self) -> Mask:
        """Which evaluations failed."""
        return np.isin(self._rows, list(self._table.failures))

    @property
    def cost(self) -> NDArray[np.int64]:
        """What each entry adds to `nfev`: 1, 0 if reused, or the size of a batch of samples."""
        return np.asarray(column(self._table.costs, np.int64, self._rows))

    @property
    def reused(self) -> Mask:
        """Which entries come from `reuse`. They are the first, and their `cost` is 0."""
        return np.arange(self._length) < self._reused

    @property
    def is_sampled(self) -> bool:
        """Whether the objective had a second argument, so that no one value ranks a point."""
        return self._table.is_sampled

    def table(self) -> dict[str, NDArray[Any]]:
        """The columns by name, for `pandas.DataFrame(history.table())`.

        They are `x_0, x_1, ...`, `u_0, ...`, `fun` or `fun_0, ...`, `maxcv`, `ineq_0, ...`,
        `eq_0, ...`, `cost`, `reused` if any entry is, `failed` and `failure`, which is empty where
        the point did not fail.
        """
        reasons = [str(self._table.failures.get(row, "")) for row in self._rows]
        return {
            **_numbered("x", self.x),
            **_numbered("u", self.u),
            **({"fun": fun} if (fun := self.fun).ndim == 1 else _numbered("fun", fun)),
            "maxcv": self.maxcv,
            **_numbered("ineq", self.ineq),
            **_numbered("eq", self.eq),
            "cost": self.cost,
            **({"reused": self.reused} if self._reused else {}),
            "failed": self.failed,
            "failure": np.array(reasons, object),
        }

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `table` as CSV in UTF-8, with a header and with floats that read back exactly.

        Text that a spreadsheet would take for a formula or a number gets an apostrophe before it.
        """
        write_csv(path, {name: cells.tolist() for name, cells in self.table().items()})

    @property
    def _first_objective(self) -> Array:
        return self._table.outputs(self._rows)[:, 0]

    @property
    def _rows(self) -> Sequence[int]:
        return self._table.reused[: self._reused] + array(
            "q", self._numbers[: len(self) - self._reused]
        )

    def _constraints(self) -> Array:
        return self._goals.form.rows(self._table.outputs(self._rows)[:, 1:])


def _numbered(name: str, rows: Array | None) -> dict[str, Array]:
    return {} if rows is None else {f"{name}_{i}": cells for i, cells in enumerate(rows.T)}
