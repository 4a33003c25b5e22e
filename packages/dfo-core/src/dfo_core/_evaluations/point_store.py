"""Compact, exact storage for a long sequence of points."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dfo_core._numerics.arrays import Array

# Below this many variables a whole point takes no more room than a list of its changes.
_SHORT = 32
# A point is rebuilt from at most this many predecessors, so look-up takes constant time.
_CHAIN = 128


class PointStore:
    """Stores a point as its bytes, or as its changes from the one before where those are few.

    Line searches and differences change one or two variables at a time. Stored whole, 200,000
    points of 1,000 variables would take 1.6 GB.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.entries: list[Any] = []
        self._last: Array | None = None

    def append(self, x: Array) -> None:
        entry = None
        if x.size > _SHORT and self._last is not None and len(self.entries) % _CHAIN:
            changed = np.flatnonzero(x != self._last)
            if 2 * changed.size < x.size:
                entry = changed.astype(np.int32).tobytes(), x[changed].tobytes()
        self.entries.append(entry or x.tobytes())
        self._last = x

    def take(self, rows: Sequence[int]) -> Array:
        """The points with these numbers, as a new array."""
        entries = self.entries
        if self.size <= _SHORT:
            joined = bytearray().join([entries[row] for row in rows])
            return np.frombuffer(joined).reshape(len(rows), self.size)
        points, x, held = np.empty((len(rows), self.size)), np.empty(self.size), -1
        for point, row in zip(points, rows, strict=True):
            first = row
            while isinstance(entries[first], tuple) and first != held + 1:
                first -= 1
            for entry in entries[first : row + 1]:
                if isinstance(entry, tuple):
                    x[np.frombuffer(entry[0], np.int32)] = np.frombuffer(entry[1])
                else:
                    x[:] = np.frombuffer(entry)
            point[:], held = x, row
        return points
