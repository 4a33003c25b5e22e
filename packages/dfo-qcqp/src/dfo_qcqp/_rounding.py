"""How far rounding may have moved a value."""

import math

import numpy as np

from dfo_core.engine import Array

# Eight roundings, each of the largest term that a function is likely to add up.
ROUNDING = 4 * np.finfo(float).eps
# Values that end in more zero bits than single precision explains do so by chance.
_COARSEST = 2.0**-22
# In widths of a difference.
_LONG_WAY = 1e3
# Slopes are remembered for a while, since they vanish where terms cancel.
_MEMORY = 0.5


class Rounding:
    """The error is `ROUNDING * (|f| + |gradient| @ |x|)`, plus the spacing of the values.

    The spacing shows what the first part cannot: single precision, or a large hidden term, as in
    `load - 1e9`. Until there are differences, the Lipschitz constant stands for the gradient.
    `|x|` is the largest of the run so far, since terms do not vanish with `x`.
    """

    def __init__(self, lipschitz: Array, size: int) -> None:
        self._slopes = np.repeat(lipschitz[:, None], size, axis=1)
        self._spacing = np.zeros(lipschitz.size)
        self._values, self._x = np.full(lipschitz.size, np.nan), np.zeros(size)
        self._way = np.zeros(lipschitz.size)
        self._is_measured, self._extent = False, np.zeros(size)

    def error(self, values: Array, x: Array) -> Array:
        error: Array = (
            ROUNDING * (np.abs(values) + self._slopes @ np.maximum(np.abs(x), self._extent))
            + self._spacing
        )
        return error

    def learn(
        self, samples: Array, x: Array, width: float, slopes: Array, lipschitz: Array
    ) -> None:
        """From the values within `width` of `x`, a row each, and the sizes of the differences."""
        self._slopes = np.maximum(slopes, _MEMORY * self._slopes) if self._is_measured else slopes
        self._is_measured, self._extent = True, np.maximum(self._extent, np.abs(x))
        mantissa, exponent = np.frexp(samples)
        bits = (mantissa * 2.0**53).astype(np.int64)
        last_bit = np.where(
            bits == 0, np.inf, np.ldexp((bits & -bits).astype(float), exponent - 53)
        )
        coarsest = _COARSEST * (np.abs(samples[0]) + lipschitz * math.hypot(*self._extent))
        spacing = np.minimum(last_bit.min(axis=0), coarsest)
        # Equal values may hide a slope below their spacing. They are taken for a true constant
        # once they have stayed the same over a much longer way.
        is_same = (samples == self._values).all(axis=0)
        self._way = np.where(is_same, self._way + math.dist(x, self._x), 0.0)
        self._values, self._x = samples[0], x
        self._spacing = np.where(self._way > _LONG_WAY * width, 0.0, spacing)
