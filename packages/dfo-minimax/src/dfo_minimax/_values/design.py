"""A design, and the rows of the archive that hold its values."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from dfo_core.engine import Array, PairArchive, Point


@dataclass(eq=False)
class Design:
    """A design `x`, with what is known there of one `output`. A failed value is infinite.

    Output 0 is the objective, and the others are the entries of `Outputs.ineq`. `outputs` lists
    them all, and the first stands for the design as a whole. `point` has the constraints on `x`.

    `rows` has the row in the `archive` of each `u` that was tried, or `None` if `fun` was barred.
    `worst` is the largest finite value, and `failed` lists the `u` that gave none. Of those,
    `unsafe` failed at neighbouring points too, and `substitutes` has a neighbour that worked, with
    its row. An evaluation fails for all outputs or for none, so they share these collections.
    """

    x: Array
    archive: PairArchive
    output: int = 0
    outputs: list["Design"] = field(default_factory=list)
    point: Point | None = None
    rows: dict[bytes, int | None] = field(default_factory=dict)
    failed: list[Array] = field(default_factory=list)
    unsafe: dict[bytes, Array] = field(default_factory=dict)
    substitutes: dict[bytes, tuple[Array, int | None]] = field(default_factory=dict)
    lowest: float = math.inf
    worst: float = -math.inf
    worst_case: Array = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        self.outputs.append(self)

    def add_outputs(self, count: int) -> None:
        """Extend `outputs` to this `count`. No evaluation here may have worked yet."""
        for output in range(len(self.outputs), count):
            replace(self, output=output)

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
        """The output at `u`, or at its substitute. NaN if `u` has not been tried here."""
        key = u.tobytes()
        row = self.substitutes[key][1] if key in self.substitutes else self.rows.get(key)
        if row is not None:
            return self.archive.output(row, self.output)
        return math.inf if key in self.rows else math.nan

    def all_values(self, u: Array) -> Array:
        """The objective and all constraints at `u`. After a failure the constraints are NaN."""
        values = np.append([other.value(u) for other in self.outputs], self.c)
        return values if values[0] < np.inf else np.append(np.inf, np.nan * values[1:])

    def substitute(self, u: Array) -> Array:
        """The neighbour whose value is used for a `u` that failed, or `u` itself."""
        return self.substitutes.get(u.tobytes(), (u,))[0]

    def highest(self, us: list[Array]) -> list[Array]:
        """The scenarios among `us` that have a value here, the highest first."""
        return sorted((u for u in us if self.value(u) < math.inf), key=lambda u: -self.value(u))

    @property
    def spread(self) -> float:
        return self.worst - self.lowest

    def record(self, u: Array, row: int | None) -> None:
        """Take note of the row of `u`, for all outputs; or that `fun` is barred."""
        self.rows[u.tobytes()] = row
        if row is None or self.archive.output(row, 0) == math.inf:
            self.failed.append(u)
            return
        for design in self.outputs:
            value = self.archive.output(row, design.output)
            design.lowest = min(design.lowest, value)
            design._note(u, value)

    def replace(self, failed: list[Array], near: "Design", u: Array) -> None:
        """Let the values of `u` at the design `near` stand for those that have `failed` here."""
        key = u.tobytes()
        row = near.substitutes[key][1] if key in near.substitutes else near.rows[key]
        self.substitutes.update((each.tobytes(), (u, row)) for each in failed)
        for design, other in zip(self.outputs, near.outputs, strict=True):
            design._note(u, other.value(u))

    def _note(self, u: Array, value: float) -> None:
        if value > self.worst:
            self.worst, self.worst_case = value, u


Pair: TypeAlias = tuple[Design, Array]


def unique(us: Iterable[Array]) -> list[Array]:
    """The scenarios in their order, each only once."""
    return list({u.tobytes(): u for u in us}.values())
