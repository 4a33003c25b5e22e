"""The units of work that the driver hands out. Each is one trip to the oracle."""

from dataclasses import dataclass
from typing import Any, TypeAlias

from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.oracle import Cutoffs, Oracle, Reading


@dataclass(slots=True, eq=False)
class PointJob:
    """All values at `x`. Those of the `linear` constraints are known, by their positions.

    If the user has run it at other settings, those are `x`, and `asked` is the point asked for.
    """

    x: Array
    cutoffs: Cutoffs
    scaled: Array
    key: bytes
    linear: dict[int, Array]
    barrier: Mask | None
    cost: int
    answer: Any = None
    asked: Array | None = None

    def run(self, oracle: Oracle) -> Reading:
        return oracle.values(self.x, self.cutoffs)

    def merged(self, reading: Reading) -> list[Array | None]:
        """The blocks of a reading, with those of the linear constraints filled in."""
        if not self.linear:
            return reading.blocks
        return [self.linear.get(i, block) for i, block in enumerate(reading.blocks)]

    def is_barred(self, c: Array) -> bool:
        """Whether these constraints, in the normal form, violate the algorithm's barrier."""
        return self.barrier is not None and bool((c[: self.barrier.size][self.barrier] > 0).any())


@dataclass(slots=True, eq=False)
class DerivativeJob:
    """The user's derivatives at a point that is paid for."""

    x: Array
    cost: int = 0
    answer: Any = None

    def run(self, oracle: Oracle) -> Reading:
        return oracle.derivatives(self.x)


@dataclass(slots=True, eq=False)
class SampleJob:
    """`cost` values or gradients of an objective with a second argument, kept as `u` or not."""

    x: Array
    argument: Any
    gradient: bool
    cost: int
    u: Array | None = None
    answer: Any = None

    def run(self, oracle: Oracle) -> Reading:
        return oracle.samples(self.x, self.argument, self.cost, self.gradient, self.u is not None)


Job: TypeAlias = PointJob | DerivativeJob | SampleJob
