"""How much a step along each variable changes the values."""

import math

import numpy as np

from dfo_core.engine import Array, Steps
from dfo_minimax._values.design import Design
from dfo_minimax._values.design_pool import DesignPool

# Scattered failures seldom hit all these multiples of a step.
_MULTIPLES = (1.0, -1.0, 0.9, -0.9, 0.8, -0.8)


def axis_changes(pool: DesignPool, centre: Design, us: list[Array], lengths: Array) -> Steps[Array]:
    """Each variable's largest change of any function over `us`; infinite if both sides fail."""
    problem, changes = pool.problem, np.where(lengths > 0, math.inf, 0.0)
    first = np.where(
        problem.upper - centre.x >= np.minimum(lengths, centre.x - problem.lower), 1, -1
    )
    for side in np.outer(_MULTIPLES[: 2 * pool.retries], first):
        left = np.flatnonzero(changes == math.inf)
        designs = [pool.design(centre.x + step) for step in np.diag(side * lengths)[left]]
        yield from pool.evaluate([(design, u) for design in designs for u in us])
        for i, design in zip(left, designs, strict=True):
            found = np.array([pool.merit.change(design, centre, u) for u in us])
            if design is not centre and (found < math.inf).any():
                changes[i] = largest(found)
    return changes


def largest(changes: Array) -> float:
    """The largest of the changes that were measured."""
    return float(changes[changes < math.inf].max(initial=0.0))
