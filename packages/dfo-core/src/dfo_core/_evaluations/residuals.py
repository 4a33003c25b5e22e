"""The table's column of residuals, which may be too long to keep for every row."""

from collections import OrderedDict

from dfo_core._numerics.arrays import Array

# Each of the two shelves holds so many numbers, and at least so many rows.
_MOST_NUMBERS, _FEWEST = 10_000_000, 50


class Residuals:
    """Keeps the residuals of the first row that is added, of the latest, and of the latest best."""

    def __init__(self) -> None:
        self._first: dict[int, Array] = {}
        self._latest: OrderedDict[int, Array] = OrderedDict()
        self._best: OrderedDict[int, Array] = OrderedDict()

    def add(self, row: int, residuals: Array, is_best: bool) -> None:
        self._first = self._first or {row: residuals}
        shelf = self._best if is_best else self._latest
        shelf[row] = residuals
        if len(shelf) > max(_MOST_NUMBERS // residuals.size, _FEWEST):
            shelf.popitem(last=False)

    def get(self, row: int) -> Array | None:
        return self._first.get(row, self._best.get(row, self._latest.get(row)))
