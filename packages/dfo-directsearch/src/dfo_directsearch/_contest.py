"""What a local run of the global search knows of the others."""

import math
from dataclasses import dataclass, field

import numpy as np

from dfo_core.engine import Array, Point

# Within this share of the spans, two runs have found the same minimum.
_SAME_BASIN = 0.02
_MOST_MINIMA = 200


@dataclass(eq=False)
class Contest:
    """`level` is the value to beat. A run sets `is_located` if it has ended next to a minimum."""

    spans: Array
    level: float = math.inf
    minima: list[Point] = field(default_factory=list)
    is_located: bool = False

    def find(self, x: Array) -> int | None:
        """The index of a known minimum next to `x`."""
        if not self.minima:
            return None
        gaps = np.abs((np.array([point.x for point in self.minima]) - x) / self.spans).max(axis=1)
        return int(gaps.argmin()) if gaps.min() < _SAME_BASIN else None

    def are_apart(self, x: Array, other: Array) -> bool:
        return bool((np.abs(x - other) >= _SAME_BASIN * self.spans).any())

    def enter(self, point: Point) -> None:
        """Keep the best point of each minimum, and of those the lowest few hundred."""
        if (known := self.find(point.x)) is None:
            self.minima.append(point)
        elif point.f < self.minima[known].f:
            self.minima[known] = point
        if len(self.minima) > _MOST_MINIMA:
            self.minima.remove(max(self.minima, key=lambda minimum: minimum.f))

    def is_known(self, point: Point) -> bool:
        """Whether a run at `point` is about to find a minimum again."""
        index = self.find(point.x)
        return index is not None and self.minima[index].f <= point.f
