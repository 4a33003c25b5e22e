"""The map between variables and their logarithms, each relative to an anchor.

An anchor of zero marks a variable that stays as it is. Any other maps to exactly 1, and has its
variable's sign. The map increases.
"""

import numpy as np

from dfo_core._numerics.arrays import Array


def to_logarithms(x: Array, anchors: Array) -> Array:
    """A value of the wrong sign maps to an infinity."""
    which = anchors != 0
    if not which.any():
        return x
    mapped, anchors = x.copy(), anchors[which]
    with np.errstate(all="ignore"):
        logs = np.log(np.maximum(x[..., which] / anchors, 0.0))
    mapped[..., which] = 1 + np.sign(anchors) * logs
    return mapped


def from_logarithms(mapped: Array, anchors: Array) -> Array:
    which = anchors != 0
    if not which.any():
        return mapped
    x, anchors = mapped.copy(), anchors[which]
    with np.errstate(all="ignore"):
        x[..., which] = anchors * np.exp(np.sign(anchors) * (mapped[..., which] - 1))
    return x
