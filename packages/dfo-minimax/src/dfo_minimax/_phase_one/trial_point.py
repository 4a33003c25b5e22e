"""The trial point of Phase 1, and what to do if it fails."""

import math

import numpy as np

from dfo_core.engine import Array, Steps
from dfo_minimax._values.design import Design
from dfo_minimax._values.design_pool import DesignPool

# Multiples of a step at whose point everything failed. Scattered failures seldom hit them all.
_RETRIES = (0.999, 0.998, 0.997, 0.996, 0.995)


def try_step(
    pool: DesignPool, x: Array, d: Array, likely: list[Array], others: list[Array], limit: float
) -> Steps[Design]:
    """The design `d` units from `x`. The `others` are skipped if the `likely` reach `limit`."""
    for multiple in (1.0, *_RETRIES[: pool.retries]):
        trial = pool.design(moved(pool, x, multiple * d))
        values = yield from pool.values_at(trial, likely)
        if values.max() < math.inf and pool.merit(trial) < limit:
            yield from pool.values_at(trial, others)
        if trial.worst > -math.inf:
            if multiple < 1:
                pool.note_retry(worked=True)
            return trial
    pool.note_retry(worked=False)
    return trial


def find_failing_signs(pool: DesignPool, x: Array, d: Array, u: Array) -> Steps[Array]:
    """For each variable, the sign of its share of a failed step if that alone fails; or else 0."""
    designs = [pool.design(moved(pool, x, step)) for step in np.diag(d)]
    yield from pool.evaluate([(other, u) for other in designs])
    signs: Array = np.sign(d) * [other.value(u) == math.inf for other in designs]
    return signs


def moved(pool: DesignPool, x: Array, d: Array) -> Array:
    """`x + d`, but beyond each bound that it all but reaches, so that clipping is exact."""
    step, problem = d * pool.unit, pool.problem
    longer = step * (1 + 1e-12)
    return x + np.where((longer <= problem.lower - x) | (longer >= problem.upper - x), 2, 1) * step
