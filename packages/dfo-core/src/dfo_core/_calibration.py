"""Telling a tiny variable from a start that is tiny only because it stands for zero."""

import numpy as np

from dfo_core._arrays import Array, Mask
from dfo_core._protocol import Point, Steps, evaluate
from dfo_core._space import DOUBTFUL_SCALE, Space

# A scale grows, up to 1, until a step of that size changes an output by this share of its value.
# A constraint's value counts as at least 1, since it may be near zero by design.
_FELT = 1e-2
_GROWTH = 2.0**6


def calibrate(space: Space, start: Point, barrier: Mask) -> Steps[Array]:
    """The factor by which each scale should grow. Most problems need no evaluation for it.

    The objective is not asked for where an inequality in `barrier` is violated.
    """
    factors = np.ones(start.x.size)
    base = np.concatenate([[start.f], start.c])
    felt = _FELT * np.concatenate([[abs(start.f)], np.maximum(np.abs(start.c), 1.0)])
    for i in np.flatnonzero(space.scale < DOUBTFUL_SCALE):
        up, down = space.upper[i] - start.x[i], start.x[i] - space.lower[i]
        most = 2.0 ** np.floor(np.log2(min(1.0 / space.scale[i], max(up, down))))
        side = np.sign(up - down) if up != down else np.sign(start.x[i])
        while most >= _GROWTH and factors[i] < most:
            x = start.x.copy()
            x[i] += side * factors[i]
            probe = yield from evaluate(x, barrier)
            change = np.abs(np.concatenate([[probe.f], probe.c]) - base)
            if not np.all(change <= felt):
                break
            factors[i] = min(factors[i] * _GROWTH, most)
    return factors
