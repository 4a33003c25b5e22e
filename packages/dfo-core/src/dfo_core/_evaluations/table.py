"""The table of evaluations: all that a run has paid for, and all that its journal holds."""

import hashlib
import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from dfo_core._evaluations.moved_points import MovedPoints
from dfo_core._evaluations.point_store import PointStore
from dfo_core._evaluations.residuals import Residuals
from dfo_core._numerics.arrays import Array
from dfo_core._problem.normal_form import NormalForm

# Longer points are keyed by a digest, so that the index stays small at many variables.
_LONGEST_KEY = 256
# Rows that are at most this far apart on average are copied with all those between them.
_DENSE = 16


class State(IntEnum):
    """What a row's values are good for."""

    WORKED = 0
    WITHHELD = 1
    """It lies beyond the algorithm's barrier, so its objective is not to be used."""
    FAILED = 2
    VOID = 3
    """No value of it is used: it tested for an outage, or an outage or an error spoiled it."""
    GUIDE = 4
    """It may inform a model, but is no answer: it is reused, or today's goals rule it out."""


class Origin(IntEnum):
    """Where a row's values come from."""

    RUN = 0
    JOURNAL = 1
    TOLD = 2
    REUSED = 3


@dataclass(slots=True, eq=False)
class Row:
    """One evaluation. `values` are the constraints', before any limit is subtracted.

    Those that it lacks are NaN. Until a point has worked, their layout is unknown, and the row has
    the `blocks` of its reading. `is_read` says that the values give a violation. A study's
    objective may be the largest of some `pieces`. It may also be the first of several `objectives`.
    """

    x: Array
    objective: float
    values: Array
    failure: str | None
    cost: int
    is_read: bool
    u: Array | None = None
    blocks: Sequence[Array | None] = ()
    pieces: Array | None = None
    objectives: Array | None = None


class Table:
    """Rows are numbered in the order in which their values came, and are never removed.

    `paid` lists those that the run has counted, in the order in which it asked for them, and
    `spent` is their cost. `reused` lists those of other runs. `discarded` has the rows whose values
    have proved to stand for a failure, each with the reason.
    """

    def __init__(self, size: int, is_sampled: bool = False) -> None:
        self.points, self.is_sampled, self.residuals = PointStore(size), is_sampled, Residuals()
        self.arguments: dict[int, bytes] = {}
        self.pieces: dict[int, Array] = {}
        self.objectives: dict[int, Array] = {}
        self.objective_count = 1
        self.failures: dict[int, str] = {}
        self.discarded: dict[int, str] = {}
        self.states, self.origins, self.is_read = bytearray(), bytearray(), bytearray()
        self.costs, self.paid, self.reused = array("q"), array("q"), array("q")
        self.count = self.spent = 0
        self.moved = MovedPoints()
        # Each row has the objective and then the values.
        self.cells, self.width = array("d"), 1
        self._blocks: dict[int, Sequence[Array | None]] = {}
        self._index: dict[bytes, int] = {}

    def add(self, row: Row, origin: Origin, number: int | None = None) -> int:
        """Append a row, or write it over the one with this `number`. Returns its number."""
        cells = [row.objective, *row.values.tolist()]
        if len(cells) != self.width:
            self._widen(len(cells))
            cells += [math.nan] * (self.width - len(cells))
        state = State.WORKED if row.failure is None else State.FAILED
        if number is None:
            number = self.count
            self.points.append(row.x)
            self.cells.fromlist(cells)
            self.costs.append(row.cost)
            self.states.append(state)
            self.origins.append(origin)
            self.is_read.append(row.is_read)
        else:
            self.cells[number * self.width : (number + 1) * self.width] = array("d", cells)
            self.states[number], self.is_read[number] = state, row.is_read
        if row.failure is not None:
            self.failures[number] = row.failure
        if row.u is not None:
            self.arguments[number] = row.u.tobytes()
        if row.pieces is not None:
            self.pieces[number] = row.pieces
        if row.objectives is not None:
            self.objectives[number] = row.objectives
        if row.blocks:
            self._blocks[number] = row.blocks
        # Last, so that Ctrl-C in the lines above leaves no half row in sight.
        self.count = len(self.is_read)
        return number

    def pay(self, number: int) -> None:
        """Count a row as the run's next evaluation, if it has a cost."""
        if cost := self.costs[number]:
            self.paid.append(number)
            self.spent += cost

    def index(self, number: int, key: bytes) -> None:
        """Let `find` give this row for a `key_of` its point."""
        stored = self.points.entries[number]
        self._index[stored if stored == key else key] = number  # One copy of the bytes serves both.

    def unindex(self, key: bytes) -> None:
        self._index.pop(key, None)

    def find(self, key: bytes) -> int | None:
        """The row that the run has used for a point."""
        return self._index.get(key)

    def lay_out(self, form: NormalForm) -> None:
        """Give each value of the constraints a column, now that a point has worked."""
        self._widen(1 + form.width)
        while self._blocks:
            number, blocks = self._blocks.popitem()
            start = number * self.width + 1
            self.cells[start : start + form.width] = array("d", form.padded(blocks))

    def row(self, number: int) -> Row:
        cells, u = self.outputs_at(number), self.arguments.get(number)
        return Row(
            self.points.take([number])[0],
            float(cells[0]),
            cells[1:],
            self.failures.get(number),
            self.costs[number],
            bool(self.is_read[number]),
            None if u is None else np.frombuffer(u).copy(),
            pieces=self.pieces.get(number),
            objectives=self.objectives.get(number),
        )

    def outputs_at(self, number: int) -> Array:
        """The objective of a row, then its values."""
        return np.frombuffer(self.cells[number * self.width : (number + 1) * self.width])

    def outputs(self, numbers: Sequence[int]) -> Array:
        """`outputs_at` of several rows."""
        return np.asarray(column(self.cells, float, numbers, self.width))

    def objectives_of(self, numbers: Sequence[int]) -> Array:
        """A row of `objective_count` values for each, which are NaN where it has none."""
        first = self.outputs(numbers)[:, :1]
        if self.objective_count == 1:
            return first
        nothing = np.full(self.objective_count, np.nan)
        rows = np.reshape([self.objectives.get(k, nothing) for k in numbers], (-1, nothing.size))
        return np.where(np.isnan(first), np.nan, rows)

    def second_arguments(self, numbers: Sequence[int]) -> Array:
        """The `u` of rows that have one."""
        size = len(self.arguments[numbers[0]]) // 8 if len(numbers) else 0
        joined = bytearray().join([self.arguments[number] for number in numbers])
        return np.frombuffer(joined).reshape(len(numbers), size)

    def _widen(self, width: int) -> None:
        if width > self.width:
            cells = np.full((self.count, width), np.nan)
            cells[:, : self.width] = self.outputs(range(self.count))
            self.cells, self.width = array("d", cells.tobytes()), width


def column(
    stored: "array[Any] | bytearray", kind: type, rows: Sequence[int], width: int = 0
) -> Any:
    """Some rows of a column, as a new array; with a `width`, of that many columns side by side."""
    numbers, step = np.array(rows[:], int), width or 1
    first, last = (int(numbers.min()), int(numbers.max()) + 1) if numbers.size else (0, 0)
    # Always from a copy: an array that lends out its memory, even to another thread, cannot grow.
    found: Any
    if last - first <= _DENSE * (numbers.size + _DENSE):
        found = np.frombuffer(stored[first * step : last * step], kind).reshape(-1, step)
        found = found[numbers - first]
    else:
        parts = [stored[row * step : (row + 1) * step] for row in numbers.tolist()]
        found = np.frombuffer(bytearray().join(parts), kind).reshape(-1, step)
    return found if width else found[:, 0]


def key_of(x: Array, u: Array | None = None) -> bytes:
    key = x.tobytes() if u is None else x.tobytes() + u.tobytes()
    return key if len(key) <= _LONGEST_KEY else hashlib.sha256(key).digest()
