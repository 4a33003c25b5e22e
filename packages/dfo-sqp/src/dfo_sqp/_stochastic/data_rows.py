"""A finite set of rows, in the form that the user gave."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class DataRows:
    """An array, a sparse matrix, a DataFrame or a Series; or a tuple of those, of equal length."""

    def __init__(self, data: Any) -> None:
        self._is_tuple = isinstance(data, tuple)
        self._parts = [_read(part) for part in (data if self._is_tuple else [data])]
        lengths = [part.shape[0] for part in self._parts]
        if len(set(lengths)) > 1:
            raise ValueError(f"the parts of data must have the same number of rows, not {lengths}")
        if not any(lengths):
            raise ValueError("data has no rows")
        self.count: int = lengths[0]
        self._left = np.empty(0, int)

    def take(self, rows: NDArray[np.integer]) -> Any:
        """A copy of these rows."""
        parts = tuple(getattr(part, "iloc", part)[rows] for part in self._parts)
        return parts if self._is_tuple else parts[0]

    def sample(self, rng: np.random.Generator, size: int) -> Any:
        """The next rows of a random order. None comes again until all have been drawn."""
        while self._left.size < size:
            order = rng.permutation(self.count)
            # Those that are still to come go last, so that no batch has a row twice.
            later = np.argsort(np.isin(order, self._left), kind="stable")
            self._left = np.append(self._left, order[later])
        rows, self._left = self._left[:size], self._left[size:]
        return self.take(rows)


def _read(part: Any) -> Any:
    if hasattr(part, "iloc"):
        return part
    if hasattr(part, "tocsr"):
        return part.tocsr()
    try:
        array = np.asarray(part)
    except ValueError as error:
        raise ValueError(
            "data has rows of different shapes. Give several arrays as a tuple, not as a list."
        ) from error
    if not array.ndim:
        raise TypeError(
            "data must be an array, a DataFrame or a tuple of those, with a row for each sample, "
            f"not {type(part).__name__}"
        )
    return array
