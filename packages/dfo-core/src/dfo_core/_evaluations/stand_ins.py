"""Recognises the huge numbers that a simulator returns in place of a failure."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from dfo_core._engine.feasibility import excess
from dfo_core._evaluations.table import Row, State, Table
from dfo_core._evaluations.view import View
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.normal_form import NormalForm
from dfo_core._problem.oracle import Reading

# A value stands for a failure from this size on, as in NOMAD, and this multiple of the start's.
HUGE, _JUMP = 1e20, 1e8
# A smaller one must come twice, and be this multiple of all other values.
_REPEATED_JUMP = 30.0
# Or of the start's and the lowest, since distant points may give still more.
_DISTANT_JUMP, _REMEMBERED = 1e5, 64


class StandInFilter:
    """Makes failures of huge values, which would ruin every difference, model and noise estimate.

    `barriers` marks the entries of `Outputs.ineq` beyond which the objective may be a dummy. In a
    run that `is_safe`, a huge violation must count as an unsafe sample.
    """

    def __init__(self, is_safe: bool, barriers: Mask | None) -> None:
        self._is_safe, self._barriers = is_safe, barriers
        self._rows: Mask | None = None
        self._form: NormalForm | None = None
        # The objective and the violation at the start.
        self._start: tuple[float, float] | None = None

    def open(self, form: NormalForm, start: Array) -> None:
        """The barriers that hold at the start become kept constraints. They are the last rows."""
        self._form = form
        if self._barriers is not None:
            self._rows = np.zeros(start.size, bool)
            self._rows[form.n_ineq - self._barriers.size : form.n_ineq] = self._barriers
            self._rows &= start <= 0
            form.keep_feasible |= self._rows

    def note_start(self, table: Table, number: int) -> None:
        """Measure later values against this row's, if it is the first to be noted."""
        if self._start is None and self._form is not None:
            row = table.row(number)
            self._start = (
                row.objective if row.objectives is None else np.abs(row.objectives).max(),
                self._form.widened(row.values.size).violation_of(row.values),
            )

    def amend(self, row: Row, c: Array, violation: float) -> bool:
        """Take the stand-ins out of a point's row. Returns whether its constraints were some."""
        if violation >= HUGE and not self._is_safe and self._is_stand_in(violation, 1):
            row.failure, row.is_read = row.failure or stands_in("a constraint", violation), False
            row.objective, row.values = math.nan, np.nan * row.values
            return True
        highest = row.objective if row.objectives is None else row.objectives.max()
        if self._rows is not None and (c[self._rows] > 0).any():
            row.objective = math.nan
        elif highest >= HUGE and self._is_stand_in(highest, 0):
            row.failure, row.objective, row.is_read = (
                stands_in("fun", highest),
                math.nan,
                False,
            )
        return False

    def samples(self, reading: Reading) -> Reading:
        """The reading of a batch of samples, or a failure in its place."""
        for column, (name, block) in enumerate(zip(("fun", "a constraint"), reading.blocks)):  # noqa: B905
            if block is not None and self._is_stand_in(block.max(), column):
                return Reading([], failure=stands_in(name, block.max()), row=reading.row)
        return reading

    def _is_stand_in(self, value: float, column: int) -> bool:
        return (
            value >= HUGE and self._start is not None and value > _JUMP * abs(self._start[column])
        )


def are_unrelated(x: Array, other: Array, origin: Array | float, best: Array) -> bool:
    """Whether equal values at two points have no plain cause.

    A symmetry about `origin` is one, and so is a variable that they share and `best` lacks.
    """
    is_mirrored = math.isclose(*np.linalg.norm(np.subtract([x, other], origin), axis=1))
    return not (is_mirrored or ((x == other) & (x != best)).any())


def stands_in(name: str, value: float) -> str:
    return f"{name} gave {value:g}, which stands for a failure"


class RepeatedValues:
    """Discards the rows whose objective or violation proves to be a stand-in of any size."""

    def __init__(self) -> None:
        self._objectives, self._violations = RepeatedValue(), RepeatedValue(is_violation=True)

    def discards(self, view: View, row: int, x: Array, objective: float, violation: float) -> bool:
        """Look at a new row, at the scaled `x`. Returns whether it is discarded."""
        if not violation and self._objectives.is_usual(objective):
            return False
        table, distance = view.table, math.hypot(*(x - view.best.x).tolist())

        def is_apart(other: int) -> bool:
            return are_unrelated(x, view.at(other).x, view.space.start, view.best.x)

        for name, value, repeats in (
            ("fun", objective, self._objectives),
            ("a constraint", excess(violation, view.ranked_by.tolerance), self._violations),
        ):
            for found in repeats.stand_ins(value, row, is_apart, distance):
                table.discarded[found], table.states[found] = stands_in(name, value), State.FAILED
        if view.best.row in table.discarded:
            view.choose_best()
        return row in table.discarded


class RepeatedValue:
    """Recognises a stand-in by its coming again exactly, far above all other values.

    A violation must also be out of line with the smaller ones, for its distance from the best.
    """

    def __init__(self, is_violation: bool = False) -> None:
        self._lowest, self._second, self._highest = math.inf, -math.inf, -math.inf
        self._first = 0
        self._known: set[float] = set()
        # A violation at the start says nothing of the constraints' size.
        self._start = 0.0 if is_violation else None
        self._distant: dict[float, int] = {}
        # The latest violations, each over its distance too.
        self._slopes: deque[tuple[float, float]] | None = (
            deque(maxlen=_REMEMBERED) if is_violation else None
        )

    def is_usual(self, value: float) -> bool:
        """A quick test for the most common case, after which `stand_ins` need not be called."""
        if self._start is None or not value <= min(self._second, _DISTANT_JUMP * self._start):
            return False
        self._lowest = min(self._lowest, value)
        return True

    def stand_ins(
        self, value: float, index: int, is_apart: Callable[[int], bool], distance: float = 0.0
    ) -> list[int]:
        """The indices of the evaluations that this one, at `index`, shows to be failures.

        `is_apart` holds its point against another's. `distance` is from the best point.
        """
        if value in self._known:
            return [index]
        self._start = abs(value) if self._start is None else self._start
        is_steep = self._is_steep(value, distance)
        if value > _DISTANT_JUMP * max(self._start, abs(self._lowest)) > 0:
            other = self._distant.setdefault(value, index)
            if len(self._distant) > _REMEMBERED:
                del self._distant[next(iter(self._distant))]
            if is_steep and is_apart(other):
                self._known.add(value)
                self._highest = self._second if value == self._highest else self._highest
                return [other, index]
        if value == self._highest:
            others = max(self._second - self._lowest, abs(self._second), abs(self._lowest))
            is_far = self._second > self._lowest and value - self._second > _REPEATED_JUMP * others
            if is_far and is_steep and is_apart(self._first):
                self._known.add(value)
                self._highest = self._second
                return [self._first, index]
        elif value > self._highest:
            self._second, self._highest, self._first = self._highest, value, index
        elif value > self._second:
            self._second = value
        self._lowest = min(self._lowest, value)
        return []

    def _is_steep(self, value: float, distance: float) -> bool:
        """Whether a violation is far more than the smaller ones lead one to expect."""
        if self._slopes is None or not value > 0 or not distance:
            return True
        self._slopes.append((value, slope := value / distance))
        return all(slope > _REPEATED_JUMP * one for other, one in self._slopes if other < value)
