"""Recognises the huge numbers that a simulator returns in place of a failure."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.normal_form import NormalForm
from dfo_core._problem.oracle import Reading
from dfo_core._results.history import Records

# A value stands for a failure from this size on, as in NOMAD, and this multiple of the start's.
_HUGE, _JUMP = 1e20, 1e8
# A smaller one must come twice, and be this multiple of all other values.
_REPEATED_JUMP = 30.0
# Or of the start's and the lowest, since distant points may give still more.
_DISTANT_JUMP, _REMEMBERED = 1e5, 64


class StandInFilter:
    """Taken at their word, such numbers would ruin every difference, model and noise estimate.

    `barriers` marks the entries of `Outputs.ineq` beyond which the objective may be a dummy.
    """

    def __init__(self, is_safe: bool, barriers: Mask | None) -> None:
        self._is_safe, self._barriers = is_safe, barriers
        self._rows: Mask | None = None

    def open(self, form: NormalForm, start: Array) -> None:
        """The barriers that hold at the start become kept constraints. They are the last rows."""
        if self._barriers is not None:
            self._rows = np.zeros(start.size, bool)
            self._rows[form.n_ineq - self._barriers.size : form.n_ineq] = self._barriers
            self._rows &= start <= 0
            form.keep_feasible |= self._rows

    def point(
        self, reading: Reading, c: Array, violation: float, records: Records
    ) -> tuple[Reading, Array, float]:
        """The reading, its rows and their violation, as they are to be booked."""
        # In a safe run it must count as an unsafe sample.
        if not self._is_safe and _is_stand_in(violation, records, 1):
            failure = reading.failure or stands_in("a constraint", violation)
            return Reading([], failure=failure), np.full(c.size, np.nan), 0.0
        if self._rows is not None and (c[self._rows] > 0).any():
            reading = replace(reading, objective=math.nan)
        elif _is_stand_in(reading.objective, records, 0):
            reading = Reading(reading.blocks, failure=stands_in("fun", reading.objective))
        return reading, c, violation

    def samples(self, reading: Reading, records: Records) -> Reading:
        values = reading.blocks[0] if reading.blocks else None
        if values is not None and _is_stand_in(values.max(), records, 0):
            return Reading([], failure=stands_in("fun", values.max()))
        ineq = reading.blocks[1] if len(reading.blocks) > 1 else None
        if ineq is not None and _is_stand_in(ineq.max(), records, 1):
            return Reading([], failure=stands_in("a constraint", ineq.max()))
        return reading


def _is_stand_in(value: float, records: Records, column: int) -> bool:
    """`column` is that of the value in the records: 0 for the objective, 1 for the violation."""
    if not (value >= _HUGE and records.count):
        return False
    return value > _JUMP * abs(records.rows(0, 1).item(column))


def stands_in(name: str, value: float) -> str:
    return f"{name} gave {value:g}, which stands for a failure"


class RepeatedValue:
    """Recognises a stand-in of any size: it comes again exactly, far above all other values.

    A symmetric function repeats its values too, but at equal distances from the start.
    """

    def __init__(self, is_violation: bool = False) -> None:
        self._lowest, self._second, self._highest = math.inf, -math.inf, -math.inf
        self._first: tuple[int, float] = (0, 0.0)
        self._known: set[float] = set()
        # A violation at the start says nothing of the constraints' size.
        self._start = 0.0 if is_violation else None
        self._distant: dict[float, tuple[int, float]] = {}

    def is_usual(self, value: float) -> bool:
        """A quick test for the most common case, after which `stand_ins` need not be called."""
        if self._start is None or not value <= min(self._second, _DISTANT_JUMP * self._start):
            return False
        self._lowest = min(self._lowest, value)
        return True

    def stand_ins(self, value: float, index: int, distance: Callable[[], float]) -> list[int]:
        """The indices of the evaluations that this one, at `index`, shows to be failures."""
        if value in self._known:
            return [index]
        self._start = abs(value) if self._start is None else self._start
        if value > _DISTANT_JUMP * max(self._start, abs(self._lowest)) > 0:
            other, at = self._distant.setdefault(value, (index, distance()))
            if len(self._distant) > _REMEMBERED:
                del self._distant[next(iter(self._distant))]
            if not math.isclose(distance(), at):
                self._known.add(value)
                self._highest = self._second if value == self._highest else self._highest
                return [other, index]
        if value == self._highest:
            others = max(self._second - self._lowest, abs(self._second), abs(self._lowest))
            is_far = self._second > self._lowest and value - self._second > _REPEATED_JUMP * others
            if is_far and not math.isclose(distance(), self._first[1]):
                self._known.add(value)
                self._highest = self._second
                return [self._first[0], index]
        elif value > self._highest:
            self._second, self._highest, self._first = self._highest, value, (index, distance())
        elif value > self._second:
            self._second = value
        self._lowest = min(self._lowest, value)
        return []
