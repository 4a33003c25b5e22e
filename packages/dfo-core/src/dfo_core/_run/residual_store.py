"""The residuals of a fit's evaluations, in bounded memory."""

import math
from collections import OrderedDict

from dfo_core._numerics.arrays import Array
from dfo_core._problem.oracle import Reading

# Each of the two shelves holds so many numbers, and at least so many evaluations.
_MOST_NUMBERS, _FEWEST = 10_000_000, 50


class ResidualStore:
    """Keeps the start's, those of the latest points, and those of the latest best points.

    `size` is their number at the start, which is zero if the objective is no sum of squares.
    """

    def __init__(self, start: Reading) -> None:
        self._start = start.residuals
        self.size = 0 if start.residuals is None else start.residuals.size
        self._room = max(_MOST_NUMBERS // max(self.size, 1), _FEWEST)
        self._latest: OrderedDict[int, Array] = OrderedDict()
        self._best: OrderedDict[int, Array] = OrderedDict()

    def check(self, reading: Reading) -> None:
        size = 0 if reading.residuals is None else reading.residuals.size
        if self.size not in (0, size) and not math.isnan(reading.objective):
            raise ValueError(f"the number of Outputs.residuals changed from {self.size} to {size}")

    def add(self, index: int, residuals: Array, is_best: bool) -> None:
        shelf = self._best if is_best else self._latest
        shelf[index] = residuals
        if len(shelf) > self._room:
            shelf.popitem(last=False)

    def get(self, index: int) -> Array | None:
        return self._best.get(index, self._latest.get(index)) if index else self._start
