"""The record of a run's evaluations."""

import operator
import os
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from dfo_core._numerics.arrays import Array, Mask
from dfo_core._results.csv_file import write_csv
from dfo_core._results.point_store import PointStore


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One entry of a `History`. A value that was not obtained is NaN.

    Attributes
    ----------
    x
        The point.
    fun
        The objective. NaN also where a violated constraint kept it from being called.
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
    """

    __module__ = "dfo_core"
    x: Array
    fun: float
    maxcv: float
    ineq: Array
    eq: Array
    failure: str | None
    u: Array | None = None


class Records:
    """The growing store behind a `History`: a row is objective, violation, constraints."""

    # Defaults for a result that was pickled without them.
    arguments: PointStore | None = None
    argument_size, is_sampled = 0, False

    def __init__(self, size: int, n_ineq: int = 0, n_eq: int = 0, is_sampled: bool = False) -> None:
        self.size, self.n_ineq, self.width = size, n_ineq, 2 + n_ineq + n_eq
        self.points, self.is_sampled = PointStore(), is_sampled
        self.failures: dict[int, str] = {}
        self._values = array("d")
        self.costs = array("q")
        self.count = self.spent = 0

    def append(
        self, x: Array, fun: float, maxcv: float, c: Array, failure: str | None, cost: int = 1
    ) -> None:
        self.points.append(x)
        self._values.fromlist([fun, maxcv, *c.tolist()])
        self.costs.append(cost)
        if failure is not None:
            self.failures[self.count] = failure
        # Last, so that Ctrl-C in the lines above leaves no half row in sight.
        self.count, self.spent = self.count + 1, self.spent + cost

    def add(self, entry: Evaluation, cost: int) -> None:
        if entry.u is not None:
            if self.arguments is None:
                self.arguments, self.argument_size = PointStore(), entry.u.size
            self.arguments.append(entry.u)
            self._widen(entry.ineq.size)
        c = np.concatenate([entry.ineq, entry.eq])
        if c.size != self.width - 2:  # One of the two is from before any point had worked.
            c = np.full(self.width - 2, np.nan)
        self.append(entry.x, entry.fun, entry.maxcv, c, entry.failure, cost)

    def _widen(self, n_ineq: int) -> None:
        """Only the first scenario that works shows how many `Outputs.ineq` there are."""
        if (more := n_ineq - self.n_ineq) > 0:
            rows = np.insert(self.rows(0, self.count), [2 + self.n_ineq] * more, np.nan, axis=1)
            self._values = array("d", rows.tobytes())
            self.n_ineq, self.width = n_ineq, self.width + more

    def rows(self, start: int, stop: int) -> Array:
        values = self._values[start * self.width : stop * self.width]
        return np.frombuffer(values).reshape(-1, self.width)


class History(Sequence[Evaluation]):
    """Every evaluation of a run, in order. Solvers make it; read it from `Result.history`.

    `history[i]` is one `Evaluation`. The properties give a field of all of them, as a new array
    with one row per evaluation.
    """

    __module__ = "dfo_core"

    def __init__(self, records: Records) -> None:
        self._records, self._length = records, records.count

    def __getstate__(self) -> dict[str, Any]:
        """Plain data, so that a pickle names no private class."""
        fields = vars(self._records).items()
        stores = {name: vars(value) for name, value in fields if isinstance(value, PointStore)}
        return {"_length": self._length, "fields": dict(fields) | stores, "stores": list(stores)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier pickle has `_records` itself."""
        self._records, self._length = state.get("_records") or Records(0), state["_length"]
        vars(self._records).update(state.get("fields", {}))
        for name in state.get("stores", ()):
            setattr(self._records, name, store := PointStore())
            vars(store).update(state["fields"][name])

    def __len__(self) -> int:
        return self._length

    @overload
    def __getitem__(self, index: int) -> Evaluation: ...
    @overload
    def __getitem__(self, index: slice) -> list[Evaluation]: ...
    def __getitem__(self, index: int | slice) -> Evaluation | list[Evaluation]:
        if isinstance(index, slice):
            return [self[i] for i in range(self._length)[index]]
        records, i = self._records, range(self._length)[operator.index(index)]
        row, split = records.rows(i, i + 1)[0], 2 + records.n_ineq
        x = records.points.rows(i, i + 1, records.size)[0]
        failure, store = records.failures.get(i), records.arguments
        u = None if store is None else store.rows(i, i + 1, records.argument_size)[0]
        return Evaluation(x, float(row[0]), float(row[1]), row[2:split], row[split:], failure, u)

    def __repr__(self) -> str:
        return f"History({self._length} evaluations, {self.failed.sum()} failed)"

    @property
    def x(self) -> Array:
        """The points. Storage is compact; this array takes 8 bytes an entry."""
        return self._records.points.rows(0, self._length, self._records.size)

    @property
    def u(self) -> Array | None:
        """The objective's second arguments, as in `Evaluation`."""
        store, size = self._records.arguments, self._records.argument_size
        return None if store is None else store.rows(0, self._length, size)

    @property
    def fun(self) -> Array:
        """The objective values."""
        return self._columns(0)

    @property
    def maxcv(self) -> Array:
        """The largest constraint violations."""
        return self._columns(1)

    @property
    def ineq(self) -> Array:
        """The inequalities, as in `Evaluation`."""
        return self._columns(slice(2, 2 + self._records.n_ineq))

    @property
    def eq(self) -> Array:
        """The equalities, as in `Evaluation`."""
        return self._columns(slice(2 + self._records.n_ineq, None))

    @property
    def failed(self) -> Mask:
        """Which evaluations failed."""
        return np.isin(np.arange(self._length), list(self._records.failures))

    @property
    def cost(self) -> NDArray[np.int64]:
        """What each entry adds to `nfev`: 1, or in `stochastic_sqp` the size of its batch."""
        return np.array(self._records.costs[: self._length], np.int64)

    @property
    def is_sampled(self) -> bool:
        """Whether the objective had a second argument, so that no one value ranks a point."""
        return self._records.is_sampled

    def table(self) -> dict[str, NDArray[Any]]:
        """The columns by name, for `pandas.DataFrame(history.table())`.

        They are `x_0, x_1, ...`, `u_0, ...`, `fun`, `maxcv`, `ineq_0, ...`, `eq_0, ...`, `cost`,
        `failed` and `failure`, which is empty where the point did not fail.
        """
        reasons = [self._records.failures.get(i, "") for i in range(self._length)]
        return {
            **_numbered("x", self.x),
            **_numbered("u", self.u),
            "fun": self.fun,
            "maxcv": self.maxcv,
            **_numbered("ineq", self.ineq),
            **_numbered("eq", self.eq),
            "cost": self.cost,
            "failed": self.failed,
            "failure": np.array(reasons, object),
        }

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `table` as CSV in UTF-8, with a header and with floats that read back exactly.

        Text that a spreadsheet would take for a formula or a number gets an apostrophe before it.
        """
        write_csv(path, {name: column.tolist() for name, column in self.table().items()})

    def _columns(self, which: int | slice) -> Array:
        return self._records.rows(0, self._length)[:, which].copy()


def _numbered(name: str, rows: Array | None) -> dict[str, Array]:
    return {} if rows is None else {f"{name}_{i}": column for i, column in enumerate(rows.T)}
