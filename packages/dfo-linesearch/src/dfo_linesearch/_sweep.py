"""A line search along each variable in turn, and the derivatives that it gives for free."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfo_core.engine import Array, Point
from dfo_linesearch._line_search import Line


@dataclass(frozen=True, eq=False)
class Slopes:
    """Derivatives along each variable: the objective's in row 0, then each constraint's.

    They are NaN where the line had too few values.
    """

    first: Array
    second: Array


class Sweep:
    """Collects the line searches of one iteration, keeping three values of each."""

    def __init__(self, start: Point) -> None:
        self.start = self.point = start
        self.steps = np.zeros(start.x.size)
        self._offsets: list[tuple[float, float]] = []
        self._objective: list[tuple[float, float, float]] = []
        self._constraints: list[tuple[Array, Array, Array]] = []

    def lagrangian(self, multipliers: Array) -> Array:
        gradient: Array = self.slopes.first[0] + multipliers @ self.slopes.first[1:]
        return gradient

    def add(self, i: int, line: Line) -> None:
        centre = self.point = line.point
        self.steps[i] = line.step
        here = centre.x.item(i)
        others = [(p.x.item(i) - here, p) for p in line.samples if p.x.item(i) != here]
        if len(others) != 2:
            others.sort(key=lambda other: (other[1].f == math.inf, abs(other[0])))
            others += [(math.nan, centre)] * 2
        (a, near), (b, far) = others[:2]
        self._offsets.append((a, b))
        self._objective.append((centre.f, near.f, far.f))
        if centre.c.size:
            self._constraints.append((centre.c, near.c, far.c))

    @cached_property
    def slopes(self) -> Slopes:
        """The derivatives of the parabola through each search's end and its two neighbours."""
        values = np.array(self._objective).T[:, None]
        if self._constraints:
            values = np.concatenate([values, np.transpose(self._constraints, (1, 2, 0))], axis=1)
        values[np.isinf(values)] = np.nan
        a, b = np.array(self._offsets).T
        near, far = (values[1] - values[0]) / a, (values[2] - values[0]) / b
        second = 2 * (far - near) / (b - a)
        first = np.where(np.isnan(second), np.fmax(near, far), near - a * second / 2)
        return Slopes(first, second)
