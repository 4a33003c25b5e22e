"""What a local run of the global search knows of the others."""

import math
from dataclasses import dataclass, field

import numpy as np

from dfo_core.engine import Archive, Array, Point
from dfo_directsearch import _tuning as tuning

_MOST_MINIMA = 200


@dataclass(eq=False)
class Contest:
    """The minima that a global search has found, and the `level` that a local run is to beat.

    Each of the `minima` is a row of the `archive`, with its `x`. A run sets `is_located` if it has
    ended next to a minimum.
    """

    archive: Archive
    spans: Array
    level: float = math.inf
    minima: list[tuple[int, Array]] = field(default_factory=list)
    is_located: bool = False

    def find(self, x: Array) -> int | None:
        """The index of a known minimum next to `x`."""
        if not self.minima:
            return None
        gaps = np.abs((np.array([at for _, at in self.minima]) - x) / self.spans).max(axis=1)
        return int(gaps.argmin()) if gaps.min() < tuning.SAME_BASIN else None

    def are_apart(self, x: Array, other: Array) -> bool:
        return bool((np.abs(x - other) >= tuning.SAME_BASIN * self.spans).any())

    def enter(self, point: Point) -> None:
        """Keep the best point of each minimum, and of those the lowest few hundred."""
        assert point.row is not None
        if (known := self.find(point.x)) is None:
            self.minima.append((point.row, point.x))
        elif point.f < self._value(known):
            self.minima[known] = point.row, point.x
        if len(self.minima) > _MOST_MINIMA:
            del self.minima[max(range(len(self.minima)), key=self._value)]

    def is_known(self, point: Point) -> bool:
        """Whether a run at `point` is about to find a minimum again."""
        index = self.find(point.x)
        return index is not None and self._value(index) <= point.f

    def _value(self, index: int) -> float:
        return self.archive.at(self.minima[index][0]).f
