"""The sizes that steps in `x` and changes of value are measured against."""

import math
import sys
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfo_core.engine import Array, Steps
from dfo_minimax._values.design import Design
from dfo_minimax._values.value_table import ValueTable

# A variable is felt if a step changes the value by this share of what the others do.
_FELT = 0.02
_GROWTH = 8.0
# Below this size a start may stand for zero, so it must also be felt against the value itself.
_DOUBTFUL = 1e-3
_ROUNDING = 8 * sys.float_info.epsilon


@dataclass(eq=False)
class ValueScale:
    """`first` is the worst value at the start, and `spread` how much values vary around there."""

    tol: float
    first: float = 0.0
    spread: float = 0.0

    def typical(self, value: float) -> float:
        return min(max(abs(value), 1.0), max(self.spread, abs(self.first - value)))

    def negligible(self, value: float) -> float:
        """The change of value that meets the stopping test."""
        return self.tol * self.typical(value) + self.rounding(value)

    @staticmethod
    def rounding(value: float) -> float:
        return _ROUNDING * abs(value)


def measure_variables(
    table: ValueTable, us: list[Array], radius: float, *, calibrate: bool
) -> Steps[float]:
    """Step along each variable from the start, in the scenario `us[0]`, for its first model.

    With `calibrate`, a variable that starts small and is not felt in any of the scenarios gets a
    larger unit, up to 1 in the user's terms. Returns the typical change of value.
    """
    problem, start = table.problem, table.design(table.problem.start.x)
    everything = np.arange(table.unit.size)
    room = (problem.upper - problem.lower) / 2
    most = np.minimum(1 / problem.scale, room)
    if calibrate:
        table.unit = np.maximum(table.unit, np.minimum(table.least_units(), room))
    changes = yield from _changes(table, start, us[:1], everything, radius)
    while calibrate:
        size = problem.scale * table.unit
        felt = _FELT * np.maximum(_largest(changes), (size < _DOUBTFUL) * abs(start.worst))
        unfelt = np.flatnonzero((changes <= felt) & (2 * table.unit <= most))
        others = yield from _changes(table, start, us[1:], unfelt, radius)
        unfelt = unfelt[others <= felt[unfelt]]
        if not unfelt.size:
            break
        # The change grows at most with the square of the step, if the function is smooth.
        growth = np.clip(np.nan_to_num(np.sqrt(felt / changes), nan=1e3), _GROWTH, 1e3)
        table.unit[unfelt] = np.minimum(table.unit * growth, most)[unfelt]
        changes[unfelt] = yield from _changes(table, start, us[:1], unfelt, radius)
    return _largest(changes)


def _largest(changes: Array) -> float:
    return float(changes[changes < math.inf].max(initial=0.0))


def _changes(
    table: ValueTable, start: Design, us: list[Array], which: NDArray[np.intp], radius: float
) -> Steps[Array]:
    """The largest change over `us` for each variable; infinite if both sides fail."""
    changes = np.full(which.size, math.inf if us else 0.0)
    room = table.problem.upper - start.x
    first = np.where(room >= np.minimum(radius * table.unit, start.x - table.problem.lower), 1, -1)
    for side in (1.0, -1.0):
        left = np.flatnonzero(changes == math.inf)
        steps = np.diag(side * first * radius * table.unit)[which[left]]
        designs = [table.design(start.x + step) for step in steps]
        yield from table.evaluate([(design, u) for design in designs for u in us])
        for i, design in zip(left, designs, strict=True):
            if design is not start:
                found = np.abs([design.value(u) - start.value(u) for u in us])
                changes[i] = _largest(found) if (found < math.inf).any() else math.inf
    return changes
