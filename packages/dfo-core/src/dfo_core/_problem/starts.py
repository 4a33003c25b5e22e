"""Further starts, which a parameter file of NOMAD's may give beside `x0`."""

from dataclasses import dataclass

from dfo_core._numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Starts:
    """An entry of `reuse` whose `points` have no values yet. They are evaluated, and compete."""

    points: Array
