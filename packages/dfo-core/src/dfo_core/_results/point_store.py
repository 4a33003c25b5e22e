"""Compact, exact storage for a long sequence of points."""

import numpy as np

from dfo_core._numerics.arrays import Array

# Below this many variables a whole point takes no more room than a list of its changes.
_SHORT = 32
# A point is rebuilt from at most this many predecessors, so look-up takes constant time.
_CHAIN = 128


class PointStore:
    """Stores a point as its changes from the one before, where those are few.

    Line searches and differences change one or two variables at a time. Stored whole, 200,000
    points of 1,000 variables would take 1.6 GB.
    """

    def __init__(self) -> None:
        self._entries: list[bytes | tuple[bytes, bytes]] = []
        self._last: Array | None = None

    def append(self, x: Array) -> None:
        entry: bytes | tuple[bytes, bytes] | None = None
        if x.size > _SHORT and self._last is not None and len(self._entries) % _CHAIN:
            changed = np.flatnonzero(x != self._last)
            if 2 * changed.size < x.size:
                entry = changed.astype(np.int32).tobytes(), x[changed].tobytes()
        self._entries.append(entry or x.tobytes())
        self._last = x

    def rows(self, start: int, stop: int, size: int) -> Array:
        """The points from `start` up to `stop`, as a new array."""
        first = start
        while start < stop and isinstance(self._entries[first], tuple):
            first -= 1
        rows, x = np.empty((stop - start, size)), np.empty(size)
        for index, entry in enumerate(self._entries[first:stop], first):
            if isinstance(entry, tuple):
                x[np.frombuffer(entry[0], np.int32)] = np.frombuffer(entry[1])
            else:
                x[:] = np.frombuffer(entry)
            if index >= start:
                rows[index - start] = x
        return rows
