"""A design, and the values that it has given."""

import math
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from dfo_core.engine import Array


@dataclass(eq=False)
class Design:
    """A design `x`, with what is known there. A failed value is infinite.

    `worst` is the largest finite value, and `failed` lists the `u` that gave none. Of those,
    `unsafe` failed at neighbouring points too, and `substitutes` has a neighbour that worked.
    """

    x: Array
    values: dict[bytes, float] = field(default_factory=dict)
    points: list[tuple[Array, float]] = field(default_factory=list)
    failed: list[Array] = field(default_factory=list)
    lowest: float = math.inf
    worst: float = -math.inf
    worst_case: Array = field(default_factory=lambda: np.empty(0))
    unsafe: dict[bytes, Array] = field(default_factory=dict)
    substitutes: dict[bytes, tuple[Array, float]] = field(default_factory=dict)

    def value(self, u: Array) -> float:
        """NaN if `u` has not been tried here."""
        if (key := u.tobytes()) in self.substitutes:
            return self.substitutes[key][1]
        return self.values.get(key, math.nan)

    def substitute(self, u: Array) -> Array:
        """The neighbour whose value is used for a `u` that failed, or `u` itself."""
        return self.substitutes.get(u.tobytes(), (u,))[0]

    def highest(self, us: list[Array]) -> list[Array]:
        """Those that have a value here, the highest first."""
        return sorted((u for u in us if self.value(u) < math.inf), key=lambda u: -self.value(u))

    @property
    def spread(self) -> float:
        return self.worst - self.lowest

    def record(self, u: Array, value: float) -> None:
        self.values[u.tobytes()] = value
        self.lowest = min(self.lowest, value)
        if value == math.inf:
            self.failed.append(u)
        self.note(u, value)

    def note(self, u: Array, value: float) -> None:
        if self.worst < value < math.inf:
            self.worst, self.worst_case = value, u


Pair: TypeAlias = tuple[Design, Array]
