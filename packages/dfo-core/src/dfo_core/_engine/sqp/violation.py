"""The price that a penalty function puts on each violation, and when violations stop falling."""

from collections.abc import Sequence

import numpy as np

from dfo_core._numerics.arrays import Array

_STALLED_STEPS = 8


def update_prices(prices: Array, multipliers: Array) -> Array:
    """Powell's rule: a price stays above its multiplier's size, and falls halfway towards it."""
    needed = np.abs(multipliers)
    return np.maximum(1.1 * needed, (prices + needed) / 2)


def has_stalled(violations: Sequence[float], share: float) -> bool:
    """Whether the last several of the iterates' `violations` differ by no more than this share."""
    recent = violations[-_STALLED_STEPS:]
    return len(recent) == _STALLED_STEPS and max(recent) - min(recent) <= share * recent[0]
