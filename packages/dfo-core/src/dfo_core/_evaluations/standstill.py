"""Notices an objective that changes in steps, as printed digits make it do."""

import math

import numpy as np

from dfo_core._engine.protocol import Point

# So many points in a row, each this near the one before in units of its scales. A measurement of
# the noise begins with such points.
_IN_A_ROW, _NEAR = 4, 1e-4


class Standstill:
    """`is_seen` once points next to each other have had exactly the same objective.

    The steps of such an objective hide small gains as noise does, but a low value is no luck.
    """

    def __init__(self) -> None:
        self._last: Point | None = None
        self._count, self.is_seen = 1, False

    def note(self, point: Point) -> None:
        last, self._last = self._last, point
        if last is None or not last.f == point.f < math.inf:
            self._count = 1
            return
        is_near = (np.abs(point.x - last.x) <= _NEAR * np.maximum(np.abs(point.x), 1.0)).all()
        self._count = self._count + 1 if is_near else 1
        self.is_seen |= self._count >= _IN_A_ROW
