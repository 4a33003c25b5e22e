"""Telling a tiny variable from a start that is tiny only because it stands for zero."""

import numpy as np

from dfo_core._arrays import Array, Mask
from dfo_core._protocol import Point, Steps, evaluate
from dfo_core._space import Space

# Only scales below this are in doubt. From larger ones the solvers' own expansions recover.
_DOUBTFUL = 1e-3
# A variable is too finely scaled if doubling it changes no output by this share of its value.
_UNFELT = 1e-6
# Its scale then grows, up to 1, until the change reaches this share.
_FELT = 1e-3
_GROWTH = 2.0**10


def calibrate(space: Space, start: Point, barrier: Mask) -> Steps[Array]:
    """The factor by which each scale should grow. Most problems need no evaluation for it.

    The objective is not asked for where an inequality in `barrier` is violated.
    """
    factors = np.ones(start.x.size)
    base = np.concatenate([[start.f], start.c])
    for i in np.flatnonzero(space.scale < _DOUBTFUL):
        up, down = space.upper[i] - start.x[i], start.x[i] - space.lower[i]
        most = 2.0 ** np.floor(np.log2(min(1.0 / space.scale[i], max(up, down))))
        side = np.sign(up - down) if up != down else np.sign(start.x[i])
        threshold = _UNFELT
        while most >= _GROWTH and factors[i] < most:
            x = start.x.copy()
            x[i] += side * factors[i]
            probe = yield from evaluate(x, barrier)
            change = np.abs(np.concatenate([[probe.f], probe.c]) - base)
            if not np.all(change <= threshold * np.abs(base)):
                break
            factors[i], threshold = min(factors[i] * _GROWTH, most), _FELT
    return factors
