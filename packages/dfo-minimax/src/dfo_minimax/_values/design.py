"""A design, and the values that it has given."""

import math
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from dfo_core.engine import Array, Point


@dataclass(eq=False)
class Design:
    """A design `x`, with what is known there of one `output`. A failed value is infinite.

    Output 0 is the objective, and the others are the entries of `Outputs.ineq`. `outputs` lists
    them all, and the first stands for the design as a whole. `point` has the constraints on `x`.

    `worst` is the largest finite value, and `failed` lists the `u` that gave none. Of those,
    `unsafe` failed at neighbouring points too, and `substitutes` has a neighbour that worked.
    """

    x: Array
    output: int = 0
    outputs: list["Design"] = field(default_factory=list)
    point: Point | None = None
    values: dict[bytes, float] = field(default_factory=dict)
    points: list[tuple[Array, Array]] = field(default_factory=list)
    failed: list[Array] = field(default_factory=list)
    lowest: float = math.inf
    worst: float = -math.inf
    worst_case: Array = field(default_factory=lambda: np.empty(0))
    unsafe: dict[bytes, Array] = field(default_factory=dict)
    substitutes: dict[bytes, tuple[Array, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.outputs.append(self)

    def add_outputs(self, count: int) -> None:
        """Have `count` outputs. An evaluation fails for all of them or for none."""
        for output in range(len(self.outputs), count):
            Design(self.x, output, self.outputs, unsafe=self.unsafe)

    @property
    def c(self) -> Array:
        """The values of the constraints on `x`."""
        point = self.outputs[0].point
        return np.empty(0) if point is None else point.c

    @property
    def is_barred(self) -> bool:
        """Whether a constraint fails here or a kept one is broken, which bars `fun`."""
        point = self.outputs[0].point
        return point is not None and point.f == math.inf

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

    def record(self, u: Array, values: Array | None) -> None:
        """Take note of all outputs, or of a failure."""
        key, found = (
            u.tobytes(),
            [math.inf] * len(self.outputs) if values is None else values.tolist(),
        )
        for design, value in zip(self.outputs, found, strict=True):
            design.values[key], design.lowest = value, min(design.lowest, value)
            design._note(u, value)
            if value == math.inf:
                design.failed.append(u)

    def replace(self, failed: list[Array], near: "Design", u: Array) -> None:
        """Let the values of `u` at the design `near` stand for those that have `failed` here."""
        for design, other in zip(self.outputs, near.outputs, strict=True):
            design.substitutes.update((each.tobytes(), (u, other.value(u))) for each in failed)
            design._note(u, other.value(u))

    def _note(self, u: Array, value: float) -> None:
        if self.worst < value < math.inf:
            self.worst, self.worst_case = value, u


Pair: TypeAlias = tuple[Design, Array]
